"""Check the replies of an exchange before the strategy sees them."""

from collections.abc import Sequence
from contextlib import suppress

from fedjoule_compat._updates import Summary, check_reply, glance_at, judge_replies
from fedjoule_orchestrator._ledger.spool import view_of
from fedjoule_orchestrator._rounds.delivery import Delivery

_AVERAGED = ("train", "evaluate")


def check_early(delivery: Delivery) -> None:
    """Pass a small reply for averaging while others are on their way, if it is beyond doubt."""
    category, reply = _category_of(delivery), delivery.reply
    if category in _AVERAGED and isinstance(reply, bytes) and not delivery.task.compression:
        with suppress(ValueError):
            delivery.summary = check_reply(reply, b"", is_training=category == "train")


def drop_unusable(answered: Sequence[Delivery], *, is_averaged: bool) -> dict[str, str]:
    """Drop the replies that would harm Flower's averaging, and say why, by device."""
    summaries: dict[str, Summary] = {}
    faults: dict[str, str] = {}
    by_category: dict[str, list[Delivery]] = {category: [] for category in _AVERAGED}
    for each in answered:
        category = _category_of(each)
        try:
            each.decode()
            if is_averaged and category in by_category:
                by_category[category].append(each)
            else:
                summaries[each.id] = glance_at(view_of(each.reply))
        except ValueError as error:
            faults[each.id] = str(error)
    for category, group in by_category.items():
        views = {id(d.sent): view_of(d.sent) for d in {id(d.sent): d for d in group}.values()}
        # One at a time, since a reply takes memory for as long as it is viewed.
        replies = ((d.id, d.summary or view_of(d.reply)) for d in group)
        sent = {d.id: views[id(d.sent)] for d in group}
        readable, harmful = judge_replies(replies, sent, is_training=category == "train")
        summaries, faults = summaries | readable, faults | harmful
    for each in answered:
        each.summary = summaries.get(each.id)
    return {each.id: each.drop(faults[each.id]) for each in answered if each.id in faults}


def _category_of(delivery: Delivery) -> str:
    return delivery.task.envelope.message_type.partition(".")[0]
