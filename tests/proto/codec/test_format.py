"""Agents in the field speak version 1, so its stored frames must decode to the same bits."""

import hashlib

from fedjoule_proto._codec import DeviceCodec, decode_reply
from support.programs import REPOSITORY

STORED = REPOSITORY / "tests/project/stored/codec-1"


def test_stored_frames_of_every_method_decode_as_they_did():
    model = DeviceCodec("auto").receive((STORED / "download").read_bytes()).payload
    reply = decode_reply((STORED / "upload").read_bytes(), model)
    digests = [hashlib.sha256(payload).hexdigest()[:16] for payload in (model, reply)]
    assert digests == ["9e3778b044ac86a6", "2eaf25885180f9fe"]
