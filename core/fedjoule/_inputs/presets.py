"""Fill in a table of devices from the boards that they name."""

import math
from collections.abc import Collection

import numpy as np

from fedjoule._fleet.devices import OperatingPoint
from fedjoule._inputs.boards import ASSUMED_RADIO, BOARDS, Board
from fedjoule._inputs.device_table import DeviceTable
from fedjoule._inputs.faults import Faults
from fedjoule._inputs.keys import BOARD, CUBIC, POINTS, SPEED
from fedjoule._inputs.points import Points
from fedjoule._types import Bools, Floats


def apply_boards(table: DeviceTable, faults: Faults, given: Collection[str] | None = None) -> None:
    """Replace `board` and `samples_per_second` with the keys that they stand for.

    A device's own key comes first, then its own board, then the defaults, then their board. An
    assumed value comes last of all. Where the table is that of an existing fleet, `given` names
    the keys that are new, and a board replaces the old CPU.
    """
    if not {BOARD, SPEED} & {*table.columns, *table.defaults}:
        return
    is_own = np.broadcast_to(table.is_own(BOARD), len(table.ids))
    has_own_speed = table.is_own(SPEED)
    has_default_speed = SPEED in table.defaults
    numbers, speeds = _take(table, BOARD), _take(table, SPEED)
    has_board = ~np.isnan(numbers)
    if given is not None:
        for name in {"idle_power", POINTS, *CUBIC}.difference(given):
            table.columns[name] = np.where(has_board, np.nan, _take(table, name))

    def lacking(*names: str) -> Bools:
        named = is_own if table.defaults.keys() & set(names) else has_board
        return named & ~table.is_own(*names)

    # After a fault in the name any board will do, so that its keys are not reported missing too.
    rows = np.where(numbers > 0, numbers, 0).astype(np.intp)
    boards, takes_points = list(BOARDS.values()), lacking(POINTS, *CUBIC)
    idle_watts = np.array([board.idle_watts for board in boards])
    _fill(table, "idle_power", lacking("idle_power"), idle_watts[rows][lacking("idle_power")])
    kinds = np.column_stack([rows, np.where(speeds > 0, speeds, 0)])[takes_points]
    kinds, kind_of = np.unique(kinds, axis=0, return_inverse=True)
    places = [table.number_of(_points(boards[int(n)], speed)) for n, speed in kinds.tolist()]
    _fill(table, POINTS, takes_points, np.array(places)[kind_of.ravel()])
    for name, value in ASSUMED_RADIO.items():
        if name not in table.defaults:
            _fill(table, name, has_board & ~table.is_own(name) & ~table.lacks_radio(), value)

    unused = f"this scales the {POINTS} of a {BOARD}. Name a {BOARD}, or leave it out"
    faults.add_rows(
        has_own_speed & ~takes_points, lambda row: (f"{table.place(row)}, {SPEED}", unused)
    )
    if has_default_speed and not takes_points.any():
        faults.add(SPEED, unused)


def _points(board: Board, top_speed: float) -> Points:
    scale = top_speed / max(point[2] for point in board.points) if top_speed else 1.0
    return tuple(
        OperatingPoint(mhz * 1e6, watts, speed * scale) for mhz, watts, speed in board.points
    )


def _take(table: DeviceTable, name: str) -> Floats:
    """Remove a key from the table, and return each device's value."""
    column = table.columns.pop(name, np.full(len(table.ids), np.nan))
    return np.where(np.isnan(column), table.defaults.pop(name, math.nan), column)


def _fill(table: DeviceTable, name: str, rows: Bools, values: Floats | float) -> None:
    column = np.array(table.columns.get(name, np.full(len(table.ids), np.nan)))
    column[rows] = values
    table.columns[name] = column
