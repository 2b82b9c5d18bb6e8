"""Where Flower's own code combines the replies, which one bad reply would crash or poison."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from flwr.app import Message, RecordDict

from fedjoule_compat._app.versions import fitres_to_recorddict

# By node, the content of its update. The answer is the nodes whose updates would do harm.
FindHarmful = Callable[[dict[int, RecordDict]], Iterable[int]]

# These read formats of their own.
_NOT_AVERAGING = ("FedXgb", "FedAvgAndroid")


def is_flowers(function: Any) -> bool:
    name = getattr(function, "__qualname__", "")
    return getattr(function, "__module__", "").startswith("flwr.") and not name.startswith(
        _NOT_AVERAGING
    )


def averaged_types(strategy: Any, methods: dict[str, str]) -> set[str]:
    """The types of message whose replies go straight to Flower, given each one's method."""
    types = {kind for kind, name in methods.items() if is_flowers(getattr(strategy, name, None))}
    # A privacy wrapper passes the replies on.
    inner = getattr(strategy, "strategy", None)
    return types & averaged_types(inner, methods) if types and inner else types


def harmless_replies(replies: Iterable[Message], find_harmful: FindHarmful) -> list[Message]:
    replies = list(replies)
    contents = {r.metadata.src_node_id: r.content for r in replies if not r.has_error()}
    harmful = set(find_harmful(contents))
    return [reply for reply in replies if reply.metadata.src_node_id not in harmful]


def harmless_results(results: Sequence[Any], find_harmful: FindHarmful) -> list[Any]:
    """The same for Flower's older API, where each is a client's proxy and its `FitRes`."""
    nodes = [getattr(proxy, "node_id", place) for place, (proxy, _) in enumerate(results)]
    pairs = list(zip(nodes, results, strict=True))
    harmful = set(find_harmful({n: fitres_to_recorddict(res, True) for n, (_, res) in pairs}))
    return [result for node, result in pairs if node not in harmful]
