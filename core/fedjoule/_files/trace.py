"""Read a trace: each device's gain in each round, and perhaps its slowdown."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from os import fspath
from typing import NamedTuple

import numpy as np

from fedjoule._files.table import Block, Table
from fedjoule._files.text import PathLike
from fedjoule._inputs.faults import Faults, closest, shown
from fedjoule._inputs.ids import clean_ids
from fedjoule._inputs.keys import TRACE
from fedjoule._inputs.limits import MAX_TRACE_ROWS
from fedjoule._model.scenario import Scenario
from fedjoule._types import Floats, Indices

_MAX_IDS_TO_SUGGEST_FROM = 1_000


@dataclass(frozen=True, eq=False)
class Trace:
    """Both arrays have the shape (rounds, devices). Row 0 is round 1."""

    gain: Floats
    slowdown: Floats


class _Rows(NamedTuple):
    """`slots` count through the devices of round 1, then those of round 2, and so on."""

    slots: Indices
    lines: Indices
    gain: Floats
    slowdown: Floats


def load_trace(path: PathLike, scenario: Scenario, ids: Sequence[str] | None = None) -> Trace:
    """Read the scenario's rounds of a trace, with the devices in the fleet's order.

    With `ids` the columns are those devices, in that order. Every row is still checked, but only
    they must have a row for each round. Rounds after the scenario's last are ignored.
    A wired device needs no gain, and no rows at all unless it is slowed down.
    """
    faults = Faults(fspath(path))
    fleet_ids = scenario.devices.ids
    wanted = fleet_ids if ids is None else list(dict.fromkeys(ids))
    known = dict.fromkeys(fleet_ids, -1)
    for device_id in wanted:
        if device_id not in known:
            raise faults.fatal("", f"the scenario has no device {shown(device_id)}")
    known.update(zip(wanted, range(len(wanted)), strict=True))
    table = Table(path, {"id": None, **TRACE}, ["id", "round", "gain"], faults)
    wired = set(compress(fleet_ids, scenario.devices.is_wired))
    blocks = [
        _read_rows(block, known, wired, len(wanted), faults)
        for block in table.blocks(MAX_TRACE_ROWS, "rows")
    ]
    columns = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    rows = _Rows(*(column[order] for column in columns))
    is_traced = np.array([device_id not in wired for device_id in wanted])
    rounds, places = np.divmod(rows.slots, len(wanted))
    is_traced[places] = True
    traced = list(compress(wanted, is_traced))
    rows = rows._replace(slots=rounds * len(traced) + is_traced.cumsum()[places] - 1)
    _check_slots(rows, traced, scenario.rounds, faults)
    faults.raise_any()
    shape, count = (scenario.rounds, len(traced)), scenario.rounds * len(traced)
    if len(rows.slots) > count:
        faults.notice(f"line {rows.lines[count]}", f"rounds after {scenario.rounds} are ignored")
    whole = scenario.rounds, len(wanted)
    trace = Trace(np.full(whole, np.nan), np.ones(whole))
    trace.gain[:, is_traced] = rows.gain[:count].reshape(shape)
    trace.slowdown[:, is_traced] = rows.slowdown[:count].reshape(shape)
    return trace


def _read_rows(
    block: Block, known: dict[str, int], wired: set[str], width: int, faults: Faults
) -> _Rows:
    """`known` gives each id its column of the trace, or -1 if it is not wanted."""
    ids, lines = clean_ids(block.texts["id"]), block.lines
    columns = np.array([known.get(device_id, -2) for device_id in ids])

    def unknown(row: int) -> tuple[str, str]:
        match = closest(ids[row], known) if len(known) <= _MAX_IDS_TO_SUGGEST_FROM else None
        fix = f"Did you mean {shown(match)}?" if match else "Use the scenario's ids"
        return f"line {lines[row]}, id", f"unknown device {shown(ids[row])}. {fix}"

    faults.add_rows(columns == -2, unknown)
    for name, numbers in block.numbers.items():
        for row in np.flatnonzero(np.isnan(numbers)).tolist():
            if not (name == "gain" and ids[row] in wired):
                faults.add(f"line {lines[row]}, {name}", "missing. Fill the gap with a value")
    rounds = block.numbers["round"]
    kept = (columns >= 0) & (rounds >= 1)
    slots = (rounds[kept].astype(np.intp) - 1) * width + columns[kept]
    slowdown = block.numbers.get("slowdown", np.ones(len(ids)))
    return _Rows(slots, lines[kept], block.numbers["gain"][kept], slowdown[kept])


def _check_slots(rows: _Rows, ids: Sequence[str], rounds: int, faults: Faults) -> None:
    def describe(slot: int) -> str:
        return f"round {slot // len(ids) + 1} of device {shown(ids[slot % len(ids)])}"

    faults.add_rows(
        np.diff(rows.slots) == 0,
        lambda row: (
            f"line {rows.lines[row + 1]}",
            f"duplicate row for {describe(rows.slots[row])}, also on line {rows.lines[row]}. "
            "Keep one of them",
        ),
    )
    end = rounds * len(ids)
    bounds = np.concatenate([[-1], rows.slots[rows.slots < end], [end]])

    def gap(row: int) -> tuple[str, str]:
        first, last = bounds[row] + 1, bounds[row + 1] - 1
        absent = describe(first) + (f" to {describe(last)}" if last > first else "")
        if row < len(rows.lines):
            place = f"line {rows.lines[row]}"
            if row > 0:
                place += f" (after line {rows.lines[row - 1]})"
        else:
            place = f"after line {rows.lines[-1]}" if row else ""
        return place, f"a gap: {absent} is missing. Give each device rounds 1 to {rounds}"

    faults.add_rows(np.diff(bounds) > 1, gap)
