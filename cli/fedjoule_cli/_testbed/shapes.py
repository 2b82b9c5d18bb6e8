"""What each device's link is like: the scenario's rate, unless an option says otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass

from fedjoule import InputError, Scenario
from fedjoule._model import link_rate_bps
from fedjoule._units import Kind, format_quantity, parse_quantity

_LEAST_RATE_BPS = 8e3
_MOST_RATE_BPS = 1e10
_RANGES: dict[str, tuple[Kind, float, float, str]] = {
    "--rate": ("rate", _LEAST_RATE_BPS, _MOST_RATE_BPS, "8 kbit/s to 10 Gbit/s"),
    "--down-rate": ("rate", _LEAST_RATE_BPS, _MOST_RATE_BPS, "8 kbit/s to 10 Gbit/s"),
    "--loss": ("fraction", 0.0, 0.9, "0% to 90%"),
    "--delay": ("time", 0.0, 10.0, "0 s to 10 s"),
}


@dataclass(frozen=True)
class Shape:
    """Rates are of TCP's payload. Loss and delay apply in each direction."""

    up_bps: float
    down_bps: float | None = None
    loss: float = 0.0
    delay_seconds: float = 0.0

    def __str__(self) -> str:
        parts = [f"{format_quantity(self.up_bps, 'rate')} up"]
        if self.down_bps:
            parts.append(f"{format_quantity(self.down_bps, 'rate')} down")
        if self.loss:
            parts.append(f"{100 * self.loss:g}% loss")
        if self.delay_seconds:
            parts.append(f"{format_quantity(self.delay_seconds, 'time')} delay")
        return ", ".join(parts)


def link_shapes(
    scenario: Scenario,
    rates: Sequence[str],
    down_rates: Sequence[str],
    losses: Sequence[str],
    delays: Sequence[str],
) -> dict[str, Shape]:
    devices, links = scenario.devices, scenario.links
    ids = list(devices.ids)
    up, down = _by_device("--rate", rates, ids), _by_device("--down-rate", down_rates, ids)
    loss, delay = _by_device("--loss", losses, ids), _by_device("--delay", delays, ids)
    at_full_power = link_rate_bps(
        devices, devices.max_power_watts, links.bandwidth_hertz, links.noise_watts
    ).clip(_LEAST_RATE_BPS, _MOST_RATE_BPS)
    return {
        id: Shape(up.get(id, float(bps)), down.get(id), loss.get(id, 0.0), delay.get(id, 0.0))
        for id, bps in zip(ids, at_full_power, strict=True)
    }


def unknown_device(id: str, ids: Sequence[str]) -> str:
    shown = ", ".join(ids[:10]) + (", ..." if len(ids) > 10 else "")
    return f"there is no device {id!r}. The testbed has: {shown}."


def _by_device(option: str, texts: Sequence[str], ids: Sequence[str]) -> dict[str, float]:
    """Each text is VALUE for all devices, or ID=VALUE for one, which wins."""
    kind, least, most, allowed = _RANGES[option]
    for_all: dict[str, float] = {}
    for_one: dict[str, float] = {}
    for text in texts:
        id, is_for_one, quantity = text.rpartition("=")
        if is_for_one and id not in ids:
            raise InputError(f"{option}: {unknown_device(id, ids)}")
        try:
            value = parse_quantity(quantity, kind)
        except ValueError as error:
            raise InputError(f"{option}: {error}") from None
        if not least <= value <= most:
            raise InputError(f"{option}: {quantity!r} is out of range; give {allowed}.")
        if is_for_one:
            for_one[id] = value
        else:
            for_all = dict.fromkeys(ids, value)
    return for_all | for_one
