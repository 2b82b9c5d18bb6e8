"""The record that the `Grid` wrapper adds to a message, and that the mod takes off again."""

from flwr.app import ConfigRecord, RecordDict

KEY = "fedjoule"
# In place of a task's id: the mod is only to say which device it is on.
GREETING = "hello"


def with_task_id(content: RecordDict, task_id: str) -> RecordDict:
    """A shallow copy, since a strategy's messages share their content."""
    return RecordDict({**content, KEY: ConfigRecord({"task": task_id})})


def take_task_id(content: RecordDict) -> str | None:
    if not isinstance(content.get(KEY), ConfigRecord):
        return None
    return str(content.pop(KEY)["task"])
