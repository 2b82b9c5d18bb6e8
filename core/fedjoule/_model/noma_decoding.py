"""Decoding orders, and their shares of the time, that deliver given NOMA rates.

A sender with signal q and rate r bears noise up to s = q/expm1(r), so it fills the interval from
s to s + q of the received power. Senders whose intervals lie apart are decoded from the top down.
Two that overlap are joined into one sender, which takes turns between the two orders of its
parts. By Jensen's inequality some moment of changing over serves both, however the noise under
the pair varies. K devices are joined at most K − 1 times, which gives at most K orders.

Every step compares a sender with its own need, so weak ones keep their precision.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedjoule._types import Floats, Indices

# A shortfall this small is rounding, and not worth another decoding order.
_ENOUGH = 1 - 1e-11
# A search that ends just beside a kink leaves an order with a share below this, and next to no use.
_SLIVER = 1e-6
_ENOUGH_WITHOUT_SLIVERS = 1 - 1e-8


@dataclass(slots=True)
class _Sender:
    """The device in `row`, or two `parts`: the first is decoded last until `swap_at`."""

    snr: float
    nats: float
    devices: int = 1
    row: int = -1
    parts: "tuple[_Sender, _Sender] | None" = None
    swap_at: float = 1.0

    @property
    def bearable_noise(self) -> float:
        if self.nats <= 0:
            return math.inf
        return self.snr * math.exp(-self.nats) / -math.expm1(-self.nats)


def share_orders(snr: Floats, nats: Floats) -> list[tuple[float, Indices]]:
    """Pairs of a share and an order, first decoded first, for rates in nats a second a hertz."""
    stack = _join_overlaps(snr, nats)
    noise, swaps = 1.0, {1.0}
    for sender in stack:
        swaps |= _schedule_swaps(sender, noise)
        noise += sender.snr
    ends = np.array(sorted(swaps - {0.0}))
    shares, orders = np.diff(ends, prepend=0.0), _orders_until(ends, stack)
    if not (kept := shares >= _SLIVER).all():
        fewer = shares[kept] / shares[kept].sum(), orders[kept]
        if (_delivered_nats(snr, *fewer) >= nats * _ENOUGH_WITHOUT_SLIVERS).all():
            shares, orders = fewer
    return list(zip(shares.tolist(), orders, strict=True))


def _delivered_nats(snr: Floats, shares: Floats, orders: Indices) -> Floats:
    nats = np.zeros(len(snr))
    for share, last_first in zip(shares, orders[:, ::-1], strict=True):
        signal = snr[last_first]
        nats[last_first] += share * np.log1p(signal / np.append(1.0, signal[:-1]).cumsum())
    return nats


def _join_overlaps(snr: Floats, nats: Floats) -> list[_Sender]:
    """Senders whose intervals lie apart, from the bottom up."""
    pairs = enumerate(zip(snr.tolist(), nats.tolist(), strict=True))
    devices = [_Sender(*pair, row=row) for row, pair in pairs]
    stack: list[_Sender] = []
    for upper in sorted(devices, key=lambda device: device.bearable_noise):
        while stack and upper.bearable_noise < stack[-1].bearable_noise + stack[-1].snr:
            lower = stack.pop()
            upper = _Sender(
                lower.snr + upper.snr,
                lower.nats + upper.nats,
                lower.devices + upper.devices,
                parts=(lower, upper) if lower.nats <= upper.nats else (upper, lower),
            )
        stack.append(upper)
    return stack


def _schedule_swaps(root: _Sender, root_noise: float) -> set[float]:
    """Set every `swap_at` under `root`, and return them.

    The noise under a sender is a step function of time: `noise[i]` lasts until `ends[i]`.
    """
    swaps = set()
    pending = [(root, np.ones(1), np.array([root_noise]))]
    while pending:
        sender, ends, noise = pending.pop()
        if sender.parts is None:
            continue
        small, large = sender.parts
        sender.swap_at = _swap_moment(small, large, ends, noise)
        swaps.add(sender.swap_at)
        step = int(ends.searchsorted(sender.swap_at))
        if 0 < sender.swap_at < ends[step]:
            ends = np.concatenate([ends[:step], [sender.swap_at], ends[step:]])
            noise = np.concatenate([noise[: step + 1], noise[step:]])
        swapped = ends > sender.swap_at
        pending.append((small, ends, noise + large.snr * swapped))
        pending.append((large, ends, noise + small.snr * ~swapped))
    return swaps


def _swap_moment(small: _Sender, large: _Sender, ends: Floats, noise: Floats) -> float:
    """Until when `small` must be decoded after `large`."""
    edges = np.concatenate([[0.0], ends])
    shares = ends - edges[:-1]
    small_last = shares * np.log1p(small.snr / noise)
    small_first = shares * np.log1p(small.snr / (noise + large.snr))
    large_last = float(shares @ np.log1p(large.snr / noise))
    large_first = float(shares @ np.log1p(large.snr / (noise + small.snr)))
    least, most = float(small_first.sum()), float(small_last.sum())
    if least >= small.nats * _ENOUGH:
        return 0.0
    if large_first >= large.nats * _ENOUGH:
        return 1.0
    # Both parts get the same multiple of their needs, so that rounding does not pile up on one.
    target = min(small.nats * (least + large_last) / (small.nats + large.nats), most)
    gained = np.concatenate([[0.0], (small_last - small_first).cumsum()])
    return float(np.interp(target - least, gained, edges))


def _orders_until(ends: Floats, stack: list[_Sender]) -> Indices:
    """One row for each stretch of time: the devices, first decoded first."""
    stretches = np.arange(len(ends))
    pending, placed = [], 0
    for sender in reversed(stack):
        pending.append((sender, np.full(len(ends), placed)))
        placed += sender.devices
    orders = np.empty((len(ends), placed), dtype=np.intp)
    while pending:
        sender, place = pending.pop()
        if sender.parts is None:
            orders[stretches, place] = sender.row
            continue
        small, large = sender.parts
        swapped = ends > sender.swap_at
        pending.append((small, place + large.devices * ~swapped))
        pending.append((large, place + small.devices * swapped))
    return orders
