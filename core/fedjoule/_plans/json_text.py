"""A plan as JSON text, made from its columns, with no dictionary for each device."""

import json
from collections.abc import Iterator, Sequence
from json.encoder import encode_basestring_ascii

import numpy as np

from fedjoule._fleet.devices import Fleet, names_knobs
from fedjoule._fleet.sharing import WIRED
from fedjoule._plans.plan import Plan, device_entries, plan_totals, says_more
from fedjoule._types import Floats

_DEVICES_AT_ONCE = 2000

# Text that all devices share, or one piece for each.
_Part = str | Sequence[str]


def plan_json(plan: Plan, **more_totals: object) -> Iterator[str]:
    """`plan.to_dict()` in pieces: a million devices as dictionaries take over a gigabyte."""
    encode = json.JSONEncoder(allow_nan=False, check_circular=False).encode
    devices = plan.scenario.devices
    yield encode(plan_totals(plan) | more_totals).removesuffix("}") + ', "devices": ['
    for first in range(0, len(devices), _DEVICES_AT_ONCE):
        if first:
            yield ", "
        # These have other keys from one device to the next.
        if names_knobs(devices) or plan.config is not None:
            yield encode(list(device_entries(plan, _DEVICES_AT_ONCE, first)))[1:-1]
        else:
            rows = slice(first, first + _DEVICES_AT_ONCE)
            yield _woven(list(_parts(plan, rows)), min(len(devices) - first, _DEVICES_AT_ONCE))
    yield "]}"


def _parts(plan: Plan, rows: slice) -> Iterator[_Part]:
    """What `device_entries` gives, from left to right."""
    ids = plan.scenario.devices.ids[rows]
    if len(encode_basestring_ascii(joined := "".join(ids))) != len(joined) + len('""'):
        ids = [encode_basestring_ascii(id)[1:-1] for id in ids]
    yield from ('{"id": "', ids, '", ')
    if not plan.scenario.is_one_cell:
        yield _cells_and_links(plan.scenario.devices, rows)
    yield '"compute": ['
    is_used = plan.compute_seconds[rows] > 0
    for step in range(2):
        hertz = _numerals(plan.frequency_hertz[rows, step]) if plan.sets_cpu else "null"
        seconds = _numerals(plan.compute_seconds[rows, step])
        if step:
            yield _where(is_used[:, 0] & is_used[:, 1], ", ")
        for part in ('{"frequency_hertz": ', hertz, ', "seconds": ', seconds, "}"):
            yield _where(is_used[:, step], part)
        if not is_used[:, 1].any():
            break
    yield '], "power_watts": '
    yield _numerals(plan.power_watts[rows]) if plan.sets_radio else "null"
    yield from _members(plan, rows, "rate_bps bandwidth_hertz upload_start_seconds upload_seconds")
    if says_more(plan):
        steps = _numerals(plan.local_steps[rows])
        yield ', "local_steps": '
        yield _whole(steps) if isinstance(steps, str) else list(map(_whole, steps))
        names = "update_bits download_start_seconds download_seconds coding_seconds"
        yield from _members(plan, rows, names)
        yield ', "config": {}'
    yield "}, "


def _cells_and_links(devices: Fleet, rows: slice) -> list[str]:
    numbers = devices.cell_number[rows].astype(np.intp).tolist()
    texts = {
        number: f'"cell": {encode_basestring_ascii(devices.cell_names[number])}, "link": "radio", '
        for number in set(numbers) - {WIRED}
    }
    return [texts.get(number, '"cell": null, "link": "wired", ') for number in numbers]


def _members(plan: Plan, rows: slice, names: str) -> Iterator[_Part]:
    for name in names.split():
        yield f', "{name}": '
        yield _numerals(getattr(plan, name)[rows])


def _numerals(values: Floats) -> _Part:
    """The shortest that read back exactly. Python's own take ten times as long."""
    # Imported late, since an agent that is installed alone does not have it.
    import orjson

    least, most = float(values.min()), float(values.max())
    # This also refuses NaN and infinity, which orjson would write as null.
    shared = json.dumps([least, most], allow_nan=False)[1:-1].partition(",")[0]
    if least == most:
        return shared
    column = np.ascontiguousarray(values, np.float64)
    return orjson.dumps(column, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode().split(",")


def _whole(numeral: str) -> str:
    return numeral.removesuffix(".0")


def _where(is_shown: np.ndarray, part: _Part) -> _Part:
    if is_shown.all():
        return part
    pieces: list[str] = np.where(is_shown, np.array(part, dtype=object), "").tolist()
    return pieces


def _woven(parts: list[_Part], count: int) -> str:
    """Each device's pieces of all the parts, one device after another."""
    merged: list[_Part] = []
    for part in parts:
        if isinstance(part, str) and merged and isinstance(merged[-1], str):
            merged[-1] += part
        else:
            merged.append(part)
    pieces = [part if isinstance(part, str) else "" for part in merged] * count
    for place, part in enumerate(merged):
        if not isinstance(part, str):
            pieces[place :: len(merged)] = part
    pieces[-1] = pieces[-1].removesuffix(", ")
    return "".join(pieces)
