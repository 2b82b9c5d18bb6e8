"""The way down: one rounded model for all devices, which follows the true one by differences.

Each difference is taken from the rounded model, so what rounding left out is in the next one. A
device that missed some gets them all, or the whole rounded model if that is shorter. Either way
it ends with the same bits as the others, and the server keeps nothing for each device.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fedjoule_proto._codec.differences import Rounding, code_difference
from fedjoule_proto._codec.downloads import NO_MODEL, Download, model_id
from fedjoule_proto._codec.frames import bits_of, blocks, read_frame
from fedjoule_proto._codec.layout import Layout
from fedjoule_proto._codec.rules import UNLIKE_ARRAYS, why_exact

DOWNLOAD_ERROR = 0.5
FIRST_DOWNLOAD_ERROR = 0.03
_NOTHING = Layout(b"")


class Broadcast:
    """The messages of one exchange, coded.

    Attributes:
        step: the frame that made the shared model, for `ServerCodec.restore`. None if the
            exchange left that model as it was.
        fallback: why the model was not rounded though that was asked for, if so.
        is_exact: whether devices get the very messages that the strategy made.
    """

    def __init__(
        self,
        layouts: Sequence[Layout],
        model: "_SharedModel | None",
        *,
        fallback: str | None = None,
        is_exact: bool = True,
    ) -> None:
        self._layouts, self._model = layouts, model
        self.step = model.steps[-1][1] if model else None
        self.fallback, self.is_exact = fallback, is_exact
        self._made: dict[tuple[int, int], bytes] = {}

    def download(self, index: int, held: int) -> bytes:
        """The bytes that give payload `index` to a device whose `DeviceCodec.held` is `held`."""
        if not self._model or all(held != id for id, _ in self._model.steps):
            held = held if self._model and held == self._model.id else NO_MODEL
        if (index, held) not in self._made:
            self._made[index, held] = self._make(index, held)
        return self._made[index, held]

    def _make(self, index: int, held: int) -> bytes:
        layout = self._layouts[index]
        if not self._model:
            own = code_difference(layout, _NOTHING, base_is_shared=True).frame
            return min(layout.payload, Download(NO_MODEL, (), own, True).pack(), key=len)
        start, steps = self._model.steps_from(held)
        # The tensors are those of the first payload, so only the skeleton is coded.
        own = (
            code_difference(layout, self._layouts[0], base_is_shared=False).frame if index else b""
        )
        return Download(start, steps, own, self.is_exact).pack()


class _SharedModel:
    """What devices hold, and the latest steps to it, each with the id that it starts from."""

    def __init__(self, payload: bytes, steps: Sequence[tuple[int, bytes]]) -> None:
        self.layout, self.id = Layout(payload), model_id(payload)
        self.steps = deque(steps)
        # Beyond this, the whole model is about as short.
        size = sum(len(frame) for _, frame in steps)
        while len(self.steps) > 1 and size > 0.75 * len(payload):
            size -= len(self.steps.popleft()[1])

    def after(self, step: bytes, payload: bytes | None = None) -> "_SharedModel":
        payload = payload or read_frame(step, self.layout, 2**63)
        return _SharedModel(payload, [*self.steps, (self.id, step)])

    def steps_from(self, held: int) -> tuple[int, Sequence[bytes]]:
        if held == self.id:
            return held, ()
        frames = []
        for start, frame in reversed(self.steps):
            frames.append(frame)
            if start == held:
                return held, frames[::-1]
        return NO_MODEL, [self._whole]

    @cached_property
    def _whole(self) -> bytes:
        return code_difference(self.layout, _NOTHING, base_is_shared=True).frame


class ServerCodec:
    """Codes the messages of one run. Replies are read with `decode_reply`.

    Args:
        compression: "lossless" or "auto". With "none", downloads are the plain payloads.
    """

    def __init__(self, compression: str) -> None:
        self.compression = compression
        self._model = _SharedModel(b"", ())

    def restore(self, step: bytes) -> None:
        """Take in an earlier exchange's `Broadcast.step`. Call it for each, in order."""
        self._model = self._model.after(step)

    def broadcast(self, payloads: Sequence[bytes], *, may_round: bool = True) -> Broadcast:
        """Code an exchange. Call it once for each, and keep the result if it is played again.

        Args:
            payloads: the exchange's distinct payloads.
            may_round: False for messages that are neither training nor evaluation.
        """
        if self.compression == "none":
            return _Plain([Layout(payload) for payload in payloads], None)
        layouts = [Layout(payload) for payload in payloads]
        rounds = may_round and self.compression == "auto"
        fallback = next(filter(None, map(why_exact, layouts)), None) if rounds else None
        if not any(layout.tensors for layout in layouts):
            return Broadcast(layouts, None, fallback=fallback)
        first = layouts[0]
        if not all(_same_tensors(first, layout) for layout in layouts[1:]):
            return Broadcast(
                layouts, None, fallback=fallback or (UNLIKE_ARRAYS if rounds else None)
            )
        rounding = None
        if rounds and not fallback:
            records = first.record_names
            rounding = Rounding(records, DOWNLOAD_ERROR, FIRST_DOWNLOAD_ERROR, skips_settled=True)
        coded = code_difference(first, self._model.layout, base_is_shared=True, rounding=rounding)
        self._model = self._model.after(coded.frame, None if rounding else first.payload)
        is_exact = self._model.layout.payload == first.payload
        return Broadcast(layouts, self._model, fallback=fallback, is_exact=is_exact)


class _Plain(Broadcast):
    def download(self, index: int, held: int) -> bytes:
        return self._layouts[index].payload


def _same_tensors(one: Layout, other: Layout) -> bool:
    def described(layout: Layout) -> list[object]:
        return [(t.name, t.shape, t.is_fortran, t.values.dtype) for t in layout.tensors]

    return described(one) == described(other) and all(
        np.array_equal(bits_of(a.values[block]), bits_of(b.values[block]))
        for a, b in zip(one.tensors, other.tensors, strict=True)
        for block in blocks(len(a.values))
    )
