"""What an agent and the mod in a SuperNode's `ClientApp` say over their Unix socket.

Each line is a JSON object with a "kind". With > from the mod and < to it:

    > hello     < device
    > begin     < go       > progress..., done     < send

The agent may answer "refused", and the mod "failed". Hanging up cancels the task.
"""

import json
from typing import Any

VERSION = 1
# Stands for an app's fingerprint where Flower itself gives every device the run's app.
SUPERLINK_FINGERPRINT = "superlink"


def encode_line(kind: str, **fields: Any) -> bytes:
    return json.dumps({"version": VERSION, "kind": kind, **fields}).encode() + b"\n"


def decode_line(line: bytes) -> dict[str, Any]:
    """Raises `EOFError` if the other end has hung up, and `ValueError` if it talks nonsense."""
    if not line.endswith(b"\n"):
        raise EOFError("it hung up")
    fields = json.loads(line)
    if not isinstance(fields, dict) or fields.get("version") != VERSION or "kind" not in fields:
        raise ValueError("the mod and the agent are of different versions of fedjoule")
    return fields
