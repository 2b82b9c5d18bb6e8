"""The record that the `Grid` wrapper adds to a message, and that the mod takes off again."""

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

KEY = "fedjoule"
# In place of a task's id: the mod is only to say which device it is on.
GREETING = "hello"
# Holds a compressed message or reply, in place of all its records.
_CODED = "fedjoule.coded"


def with_task_id(content: RecordDict, task_id: str) -> RecordDict:
    """A shallow copy, since a strategy's messages share their content."""
    return RecordDict({**content, KEY: ConfigRecord({"task": task_id})})


def take_task_id(content: RecordDict) -> str | None:
    if not isinstance(content.get(KEY), ConfigRecord):
        return None
    return str(content.pop(KEY)["task"])


def wrap_coded(data: bytes) -> RecordDict:
    """As an array, since Flower sends those in pieces."""
    array = Array("uint8", (len(data),), _CODED, data)
    return RecordDict({_CODED: ArrayRecord({"data": array})})


def coded_in(content: RecordDict) -> bytes | None:
    record = content.get(_CODED)
    return record["data"].data if isinstance(record, ArrayRecord) and "data" in record else None
