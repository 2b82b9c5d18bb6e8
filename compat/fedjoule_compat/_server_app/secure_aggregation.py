"""Tell the messages of SecAgg and SecAgg+ from others."""

from flwr.app import RecordDict
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS


def uses_secure_aggregation(content: RecordDict) -> bool:
    return RECORD_KEY_CONFIGS in content
