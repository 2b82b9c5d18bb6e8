"""Tell the stages of SecAgg and SecAgg+ from other messages."""

from typing import Literal

from flwr.app import RecordDict
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage


def secure_stage(content: RecordDict) -> Literal["keys", "training", "unmasking"] | None:
    """All are messages of type train. Two exchange keys, one trains, and the last unmasks."""
    if RECORD_KEY_CONFIGS not in content:
        return None
    stage = content[RECORD_KEY_CONFIGS].get(Key.STAGE)
    if stage in (Stage.SETUP, Stage.SHARE_KEYS):
        return "keys"
    return "unmasking" if stage == Stage.UNMASK else "training"
