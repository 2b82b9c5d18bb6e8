"""The channels of a scenario's cells, and the gain that each gives a distance."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fedjoule._fleet.channel import Channel, with_path_loss_of
from fedjoule._inputs.faults import Faults, closest, shown, unknown_key_message
from fedjoule._inputs.ids import id_complaint, read_id
from fedjoule._inputs.keys import CELLS, CHANNEL, FAULTY
from fedjoule._inputs.limits import MAX_CELLS
from fedjoule._types import Floats
from fedjoule._units.quantities import describe_type

BAND = ("bandwidth", "noise")
PATH_LOSS = ("reference_gain", "path_loss_exponent")
# As a table of devices holds them.
RADIO, WIRE = 0.0, 1.0
LINKS = {
    **dict.fromkeys(("radio", "wireless", "wifi", "wi-fi"), RADIO),
    **dict.fromkeys(("wired", "ethernet"), WIRE),
}


class Channels(NamedTuple):
    """That of [channel], and those of the named cells. A cell's number is its place in `names`."""

    default: Channel
    cells: Mapping[str, Channel]

    @property
    def names(self) -> tuple[str, ...]:
        return ("", *self.cells)

    def laws(self) -> list[tuple[float | None, float | None]]:
        """The reference gain and the exponent in each cell."""
        cells = (with_path_loss_of(cell, self.default) for cell in self.cells.values())
        return [(each.reference_gain, each.path_loss_exponent) for each in (self.default, *cells)]

    def gain_at(self, cell_number: Floats, distance_meters: Floats) -> Floats:
        """NaN in a cell that has no sound law."""
        laws = np.array(self.laws(), dtype=np.float64)
        laws[(laws == FAULTY).any(axis=1)] = np.nan
        reference, exponent = laws.T.take(cell_number.astype(np.intp), axis=1, mode="clip")
        if (laws[:, 1] == laws[0, 1]).all():
            return np.asarray(reference * distance_meters ** -float(laws[0, 1]))
        return np.asarray(reference * distance_meters**-exponent)


def read_cell_tables(value: object, faults: Faults) -> dict[str, Channel]:
    """The tables under `cells`. From Python, each may also be a `Channel`."""
    if not isinstance(value, Mapping):
        faults.add(CELLS, f"must be tables, each headed [cells.NAME], not {describe_type(value)}")
        return {}
    if len(value) > MAX_CELLS:
        raise faults.fatal(CELLS, f"there are more than the limit of {MAX_CELLS:,}")
    cells = {}
    for written, keys in value.items():
        name = read_id(written, CELLS, faults)
        place = f"{CELLS}.{name}"
        if complaint := id_complaint(name):
            faults.add(CELLS, f"the name {complaint}" if name else "a cell's name is empty")
        elif name in cells:
            faults.add(place, "two cells have this name. Give each its own")
        elif isinstance(keys, Mapping | Channel):
            cells[name] = _read_channel(keys, place, faults)
        else:
            faults.add(place, f"must be a table, headed [cells.NAME], not {describe_type(keys)}")
        faults.stop_if_swamped()
    return cells


def _read_channel(keys: Mapping[str, object] | Channel, place: str, faults: Faults) -> Channel:
    if isinstance(keys, Channel):
        for name, key in CHANNEL.items():
            number = getattr(keys, key.field)
            if number is not None and (complaint := key.complaint(float(number), number)):
                faults.add(f"{place}.{name}", complaint)
        return keys
    values = {"bandwidth_hertz": FAULTY, "noise_watts": FAULTY}
    for name, value in keys.items():
        if name in CHANNEL:
            key = CHANNEL[name]
            values[key.field] = key.read_or_report(value, f"{place}.{name}", faults)
        else:
            faults.add(f"{place}.{name}", unknown_key_message(name, CHANNEL))
    for name in BAND:
        if name not in keys:
            faults.add(f"{place}.{name}", f"missing. Add {name} = {CHANNEL[name].example}")
    return Channel(**values)


def link_word(value: object) -> str:
    return value.strip().lower() if isinstance(value, str) else ""


def read_link(value: object, place: str, faults: Faults) -> float:
    if (word := link_word(value)) in LINKS:
        return LINKS[word]
    match = closest(word, LINKS)
    hint = f'. Did you mean "{"wired" if LINKS[match] else "radio"}"?' if match else ""
    faults.add(place, f'must be "radio" or "wired", not {shown(value)}{hint}')
    return FAULTY
