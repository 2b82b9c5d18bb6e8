"""A device's end of the codec, for one run."""

from typing import NamedTuple

from fedjoule_proto._codec.differences import Remainder
from fedjoule_proto._codec.downloads import NO_MODEL, Download, is_download, model_id
from fedjoule_proto._codec.frames import read_frame
from fedjoule_proto._codec.layout import Layout
from fedjoule_proto._codec.replies import Upload, encode_exact_reply, encode_rounded_reply
from fedjoule_proto._codec.streams import CodecError

# gRPC and Flower carry no larger model.
_MOST_BYTES = 2**34


class Received(NamedTuple):
    """A message's payload for the app, and whether it is the strategy's own bit for bit."""

    payload: bytes
    is_exact: bool


class Remainders:
    """The remainder before and after the latest task, so that a repeated one starts alike."""

    def __init__(self) -> None:
        self._after: dict[int, Remainder] = {}

    def before(self, sequence: int) -> Remainder:
        return self._after.get(self._last_before(sequence), {})

    def keep(self, sequence: int, remainder: Remainder) -> None:
        self._after = {self._last_before(sequence): self.before(sequence), sequence: remainder}

    def discard(self) -> None:
        self._after = {}

    def _last_before(self, sequence: int) -> int:
        return max((earlier for earlier in self._after if earlier < sequence), default=-1)


class DeviceCodec:
    """Reads a run's downloads and codes its replies.

    Args:
        compression: "none", "lossless" or "auto".
        remainders: where to keep what rounding left out. By default that is in memory.

    Attributes:
        held: the id of the model that the device holds, for `Broadcast.download`.
    """

    def __init__(self, compression: str, remainders: Remainders | None = None) -> None:
        self.compression = compression
        self.held = NO_MODEL
        self._model = b""
        self._remainders = remainders or Remainders()

    def receive(self, data: bytes) -> Received:
        """Decode a download. Plain bytes pass through. Raises `CodecError`."""
        if not is_download(data):
            return Received(data, True)
        download = Download.unpack(data)
        if download.model not in (NO_MODEL, self.held):
            self._follow(download)
        model = b"" if download.model == NO_MODEL else self._model
        if download.own:
            model = read_frame(download.own, Layout(model), _MOST_BYTES)
        return Received(model, download.is_exact)

    def send(
        self,
        reply: bytes,
        received: Received,
        sequence: int,
        *,
        may_round: bool = True,
        budget_bits: float | None = None,
    ) -> Upload:
        """Code a reply.

        Args:
            reply: the app's reply.
            received: the message that it answers.
            sequence: the exchange's place in the run. Coding a reply again, as for a repeated
                task or a smaller budget, starts from the same remainder.
            may_round: False for the reply to any message but a training one.
            budget_bits: the most to send under "auto", as far as the bound on the error allows.
        """
        if self.compression == "none":
            return Upload(reply, {})
        payload, is_exact = received
        if self.compression == "lossless" or not may_round:
            return Upload(encode_exact_reply(reply, payload, received_is_exact=is_exact), {})
        earlier = self._remainders.before(sequence)
        upload = encode_rounded_reply(
            reply, payload, earlier, received_is_exact=is_exact, budget_bits=budget_bits
        )
        self._remainders.keep(sequence, upload.remainder)
        return upload

    def _follow(self, download: Download) -> None:
        """A cancelled task may have brought the device further than the server knows."""
        starts = [step.start for step in download.steps]
        if self.held not in starts and NO_MODEL not in starts:
            raise CodecError("it is coded against a model that this device does not hold")
        start = self.held if self.held in starts else NO_MODEL
        model = b"" if start == NO_MODEL else self._model
        self.held, self._model = NO_MODEL, b""
        for step in download.steps[starts.index(start) :]:
            model = read_frame(step.frame, Layout(model), _MOST_BYTES)
        if model_id(model) != download.model:
            raise CodecError("it decodes to another model than the server's")
        self.held, self._model = download.model, model
