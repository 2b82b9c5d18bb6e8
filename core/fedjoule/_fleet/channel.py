"""The radio channel that the devices of a cell share."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

_CELLS_NAMED = 20


@dataclass(frozen=True)
class Channel:
    """A cell's shared uplink: `bandwidth_hertz`, and `noise_watts` over all of it.

    The gain at a distance d is `reference_gain` * d ** -`path_loss_exponent`.

    The model goes out at `download_rate_bps`, to one device after another; infinity leaves
    downloads out of the plan. A device then draws `receive_share` of its circuit power.
    """

    bandwidth_hertz: float
    noise_watts: float
    reference_gain: float | None = None
    path_loss_exponent: float | None = None
    download_rate_bps: float = math.inf
    receive_share: float = 0.5

    @property
    def plans_downloads(self) -> bool:
        """Whether downloads take a planned time."""
        return self.download_rate_bps < math.inf


# Stands for a [channel] that was left out, since no device is in its cell.
NO_CHANNEL = Channel(math.nan, math.nan)


def has_band(channel: Channel) -> bool:
    return not math.isnan(channel.bandwidth_hertz)


def with_path_loss_of(cell: Channel, default: Channel) -> Channel:
    """A cell that gives no law of path loss follows that of [channel]."""
    lacking = [
        name for name in ("reference_gain", "path_loss_exponent") if getattr(cell, name) is None
    ]
    return replace(cell, **{name: getattr(default, name) for name in lacking})


def unknown_cell_message(name: str, known: Collection[str]) -> str:
    if not known:
        return f"unknown cell {name[:60]!r}. The scenario has no cells: add a table [cells.NAME]"
    names = ", ".join(map(repr, list(known)[:_CELLS_NAMED]))
    more = f" and {len(known) - _CELLS_NAMED:,} more" if len(known) > _CELLS_NAMED else ""
    return f"unknown cell {name[:60]!r}. The cells are {names}{more}"
