"""Call a `ClientApp` with the work that a plan gives its device, and learn what it did."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from flwr.app import ConfigRecord, Context, Message, MetricRecord, RecordDict

from fedjoule._work import StepCounter, counting_steps
from fedjoule_compat._app.payload import records_of

# The second is where a `NumPyClient` finds its config.
_CONFIG_RECORDS = ("config", "fitins.config")


class WorkDone(NamedTuple):
    # None where the app does not say.
    steps: float | None = None
    batches_per_step: int | None = None


def call_with_work(
    app: Callable[[Message, Context], Any],
    message: Message,
    context: Context,
    work: Mapping[str, Any] | None,
) -> tuple[Any, WorkDone]:
    """`work` has the fields of `fedjoule._control.Work`. A task without a plan has none."""
    if work is None:
        return app(message, context), WorkDone()
    if work["config"]:
        _merge_config(message.content, work["config"])
    counter = StepCounter(work["steps"], work["most_steps"], work["stop_seconds"])
    with counting_steps(counter):
        reply = app(message, context)
    if counter.steps_done is None and isinstance(reply, Message) and reply.has_content():
        return reply, WorkDone(_reported_steps(reply.content, work["steps_key"]))
    return reply, WorkDone(counter.steps_done, counter.batches_per_step)


def _merge_config(content: RecordDict, config: Mapping[str, Any]) -> None:
    records = records_of(content, ConfigRecord)
    name = next((name for name in _CONFIG_RECORDS if name in records), _CONFIG_RECORDS[0])
    content[name] = ConfigRecord({**records.get(name, {}), **config})


def _reported_steps(content: RecordDict, steps_key: str) -> float | None:
    records: list[Mapping[str, Any]] = [*records_of(content, MetricRecord).values()]
    # A `NumPyClient`'s metrics travel as a config record.
    records.append(records_of(content, ConfigRecord).get("fitres.metrics", {}))
    said = (record.get(key) for record in records for key in (steps_key, "local-steps"))
    return next((float(n) for n in said if isinstance(n, int | float) and 0 < n < math.inf), None)
