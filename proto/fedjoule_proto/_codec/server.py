"""The way down: one rounded model for all devices, which follows the true one by differences.

Each difference is taken from the rounded model, so what rounding left out is in the next one. A
device that missed some gets them all, or the whole rounded model if that is shorter. Either way
it ends with the same bits as the others, and the server keeps nothing for each device.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from fedjoule_proto._codec.differences import Rounding, code_difference
from fedjoule_proto._codec.downloads import NO_MODEL, Download, Step, model_id
from fedjoule_proto._codec.frames import bits_of, blocks
from fedjoule_proto._codec.layout import Layout
from fedjoule_proto._codec.rules import UNLIKE_ARRAYS, why_exact

DOWNLOAD_ERROR = 0.45
# The accuracy that devices report should be the true model's, not that of a round ago.
EVALUATION_ERROR = 0.2
FIRST_DOWNLOAD_ERROR = 0.03
_NOTHING = Layout(b"")


class _SharedModel:
    """What devices hold, and the latest steps to it."""

    def __init__(self, layout: Layout, steps: Sequence[Step] = ()) -> None:
        self.layout, self.id = layout, model_id(layout.payload)
        self._steps = deque(steps)
        # Beyond this, the whole model is about as short.
        size = sum(len(step.frame) for step in steps)
        while len(self._steps) > 1 and size > 0.75 * len(layout.payload):
            size -= len(self._steps.popleft().frame)

    def after(self, frame: bytes, layout: Layout) -> "_SharedModel":
        return _SharedModel(layout, [*self._steps, Step(self.id, frame)])

    def nearest_start(self, held: int) -> int:
        """`held`, if there is a way on from it."""
        is_known = held == self.id or any(held == step.start for step in self._steps)
        return held if is_known else NO_MODEL

    def steps_from(self, start: int) -> Sequence[Step]:
        if start == self.id:
            return ()
        steps = []
        for step in reversed(self._steps):
            steps.append(step)
            if step.start == start:
                return steps[::-1]
        return [Step(NO_MODEL, _whole(self.layout))]


class Broadcast:
    """The messages of one exchange, coded.

    Attributes:
        fallback: why the model was not rounded though that was asked for, if so.
        is_exact: whether devices get the very messages that the strategy made.
    """

    def __init__(
        self, layouts: Sequence[Layout], model: _SharedModel | None, fallback: str | None = None
    ) -> None:
        self._layouts, self._model = layouts, model
        self.fallback = fallback
        self.is_exact = model is None or model.layout.payload == layouts[0].payload
        self._made: dict[tuple[int, int], bytes] = {}

    def download(self, index: int, held: int) -> bytes:
        """The bytes that give payload `index` to a device whose `DeviceCodec.held` is `held`."""
        start = self._model.nearest_start(held) if self._model else NO_MODEL
        if (index, start) not in self._made:
            self._made[index, start] = self._make(index, start)
        return self._made[index, start]

    def _make(self, index: int, start: int) -> bytes:
        layout, model, own = self._layouts[index], self._model, b""
        if not model:
            coded = Download((), NO_MODEL, _whole(layout), True).pack()
            # On a SuperLink, no bytes at all would mean that the mod does not code.
            return min(layout.payload or coded, coded, key=len)
        if index:
            # The tensors are those of the first payload, so only the skeleton is coded.
            own = code_difference(layout, self._layouts[0], base_is_shared=False).frame
        return Download(model.steps_from(start), model.id, own, self.is_exact).pack()


class _Plain(Broadcast):
    def download(self, index: int, held: int) -> bytes:
        return self._layouts[index].payload


class ServerCodec:
    """Codes the messages of one run. Replies are read with `decode_reply`.

    Args:
        compression: "none", "lossless" or "auto".
        model: the `model` of an earlier codec, to go on from.
    """

    def __init__(self, compression: str, model: bytes = b"") -> None:
        self.compression = compression
        self._model = _SharedModel(Layout(model))
        # The exchange for which that model was made.
        self._made_for: tuple[int, bool] | None = None

    @property
    def model(self) -> bytes:
        """The payload that devices share. Later downloads decode alike for the same one."""
        return self._model.layout.payload

    def broadcast(
        self,
        payloads: Sequence[bytes],
        sequence: int | None = None,
        *,
        may_round: bool = True,
        is_evaluation: bool = False,
    ) -> Broadcast:
        """Code an exchange.

        Args:
            payloads: the exchange's distinct payloads.
            sequence: the exchange's place in the run. Another attempt at it gets the same model.
            may_round: False for messages that are neither training nor evaluation.
            is_evaluation: whether to round more finely, as the devices will judge the model.
        """
        layouts = [Layout(payload) for payload in payloads]
        if self.compression == "none":
            return _Plain(layouts, None)
        rounds = may_round and self.compression == "auto"
        fallback = next(filter(None, map(why_exact, layouts)), None) if rounds else None
        if not any(layout.tensors for layout in layouts):
            return Broadcast(layouts, None, fallback)
        first, rounding = layouts[0], None
        if not all(_same_tensors(first, layout) for layout in layouts[1:]):
            return Broadcast(layouts, None, fallback or (UNLIKE_ARRAYS if rounds else None))
        if rounds and not fallback:
            error = EVALUATION_ERROR if is_evaluation else DOWNLOAD_ERROR
            rounding = Rounding(
                first.record_names,
                error,
                FIRST_DOWNLOAD_ERROR,
                skips_settled=True,
                keeps_decoded=True,
            )
        if sequence is None or (sequence, bool(rounding)) != self._made_for:
            held = self._model.layout
            step = code_difference(first, held, base_is_shared=True, rounding=rounding)
            arrived = first.with_values_of(step.decoded) if step.decoded else first
            self._model = self._model.after(step.frame, arrived)
            self._made_for = None if sequence is None else (sequence, bool(rounding))
        return Broadcast(layouts, self._model, fallback)


def _whole(layout: Layout) -> bytes:
    return code_difference(layout, _NOTHING, base_is_shared=True).frame


def _same_tensors(one: Layout, other: Layout) -> bool:
    def described(layout: Layout) -> list[object]:
        return [(t.name, t.shape, t.is_fortran, t.values.dtype) for t in layout.tensors]

    return described(one) == described(other) and all(
        np.array_equal(bits_of(a.values[block]), bits_of(b.values[block]))
        for a, b in zip(one.tensors, other.tensors, strict=True)
        for block in blocks(len(a.values))
    )
