"""Compression of payloads, both ways. It needs only NumPy and Zstandard, and does no I/O."""

from fedjoule_proto._codec.device import DeviceCodec, Received, Remainders
from fedjoule_proto._codec.differences import Remainder
from fedjoule_proto._codec.downloads import NO_MODEL
from fedjoule_proto._codec.frames import VERSION
from fedjoule_proto._codec.layout import split_at_arrays
from fedjoule_proto._codec.replies import MOST_UPLOAD_ERROR, UPLOAD_ERROR, Upload, decode_reply
from fedjoule_proto._codec.rules import NOT_THE_MODEL
from fedjoule_proto._codec.scaling import Scaled, scale_reply
from fedjoule_proto._codec.server import (
    DOWNLOAD_ERROR,
    FIRST_DOWNLOAD_ERROR,
    Broadcast,
    ServerCodec,
)
from fedjoule_proto._codec.streams import CodecError
