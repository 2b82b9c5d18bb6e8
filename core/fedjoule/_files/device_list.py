"""Read a list of devices from a CSV file."""

import math
from collections import defaultdict
from itertools import chain, repeat

import numpy as np

from fedjoule._files.table import Block, Table
from fedjoule._files.text import PathLike
from fedjoule._inputs.boards import BOARDS
from fedjoule._inputs.cells import LINKS, link_word
from fedjoule._inputs.device_table import DeviceTable, board_name
from fedjoule._inputs.faults import Faults, closest, shown
from fedjoule._inputs.ids import check_ids, clean_ids
from fedjoule._inputs.keys import BOARD, CELL, DEVICE, LINK, POINTS, SPEED
from fedjoule._inputs.limits import MAX_DEVICES
from fedjoule._types import Floats

_SUMMARY_IDS = ("total", "totals", "grand total", "subtotal", "sum", "average", "avg", "mean")
_SUMMARY_ROWS = 5
_MISSPELT = 0.75


def read_device_list(
    path: PathLike, table: DeviceTable, faults: Faults, *, has_cells: bool
) -> None:
    """Fill a table that so far holds only defaults."""
    # The garbage collector skips tuples of text, but would walk one long list again and again.
    id_blocks = []
    line_blocks = []
    column_blocks: defaultdict[str, list[Floats]] = defaultdict(list)
    known_points = {"": math.nan}
    word_blocks: list[Block] = []
    keys = {"id": None, **DEVICE, POINTS: None, BOARD: None, SPEED: None, CELL: None, LINK: None}
    for block in Table(path, keys, ["id"], faults).blocks(MAX_DEVICES, "devices"):
        id_blocks.append(tuple(clean_ids(block.texts["id"])))
        line_blocks.append(block.lines)
        for name, numbers in block.numbers.items():
            column_blocks[name].append(numbers)
        if POINTS in block.texts:
            column_blocks[POINTS].append(_read_cells(POINTS, block, known_points, table, faults))
        if block.texts.keys() & {BOARD, SPEED, CELL, LINK}:
            word_blocks.append(block)
    _read_words(word_blocks, table, faults, has_cells)
    lines = np.concatenate(line_blocks)
    table.ids = tuple(chain.from_iterable(id_blocks))
    id_blocks.clear()
    table.locate = lambda row: f"line {lines[row]}"
    for name in list(column_blocks):
        table.columns[name] = np.concatenate(column_blocks.pop(name))
    check_ids(table.ids, table.place, faults)
    _check_for_other_rows(table, faults)


def _check_for_other_rows(table: DeviceTable, faults: Faults) -> None:
    """A spreadsheet's totals and a commented row have all the cells that a device needs."""
    ids = table.ids
    for row in range(max(len(ids) - _SUMMARY_ROWS, 1), len(ids)):
        if ids[row].lower().rstrip(":") in _SUMMARY_IDS:
            faults.add(
                f"{table.place(row)}, id",
                f"{shown(ids[row])} looks like a summary row. Remove it, or rename the device",
            )
    if "#" not in "".join(ids):
        return
    is_marked = np.fromiter(map(str.startswith, ids, repeat("#")), bool, len(ids))
    if is_marked.any() and not is_marked.all():
        row = int(is_marked.argmax())
        faults.notice(table.place(row), f"{shown(ids[row])} is read as a device, not as a comment")


def _read_words(blocks: list[Block], table: DeviceTable, faults: Faults, has_cells: bool) -> None:
    """Where such a column means nothing to us, it is the author's own, as any extra one is."""

    def words(name: str) -> set[str]:
        return set().union(*(block.texts.get(name, ()) for block in blocks))

    names_presets = any(board_name(word) in BOARDS for word in words(BOARD))
    links = set(map(link_word, words(LINK))) - {""}
    names_wires = any(closest(word, LINKS, _MISSPELT) == "wired" for word in links)
    no_board = f"no device names a board of {', '.join(BOARDS)}"
    no_wire = 'no device has "wired" in it'
    for name, counts, why in (
        (BOARD, names_presets, no_board),
        (SPEED, names_presets or BOARD in table.defaults, no_board),
        (CELL, has_cells, "the scenario has no table [cells.NAME]"),
        (LINK, names_wires or LINK in table.defaults or links <= LINKS.keys(), no_wire),
    ):
        if not blocks or name not in blocks[0].texts:
            continue
        if counts:
            known = {"": math.nan}
            columns = [_read_cells(name, block, known, table, faults) for block in blocks]
            table.columns[name] = np.concatenate(columns)
        elif name != CELL or any(map(str.strip, words(name))):
            faults.notice(f"column {name!r}", f"this column is ignored, since {why}")


def _read_cells(
    name: str, block: Block, known: dict[str, float], table: DeviceTable, faults: Faults
) -> Floats:
    """Boards of one kind repeat a cell, so each text is read once."""
    cells = list(map(str.strip, block.texts[name]))
    for row, cell in enumerate(cells):
        if cell not in known:
            place = f"line {block.lines[row]}, {name}"
            known[cell] = table.read(name, cell, place, faults, block.mark)
    return np.array([known[cell] for cell in cells], dtype=np.float64)
