"""Sums over the devices that share a link, for all cells at once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedjoule._types import Floats, Indices

# The `cell_number` of a device that is in no cell.
WIRED = -1
# A table holds about this many values at the most, so that work on it stays near the cache.
_TABLE_SIZE = 2**15


class Table(NamedTuple):
    """Segments of like length as the rows of a matrix, along which NumPy can sort and sum."""

    segments: Indices
    # Where each value is in the column. Padding, at the end of a row, points just past its end.
    places: Indices
    # Set if the rows follow each other in the column, with no padding.
    span: slice | None

    def gather(self, column: Floats, padding: float) -> Floats:
        """The matrix, which may be a view of `column`."""
        if self.span is not None:
            return column[self.span].reshape(self.places.shape)
        return np.where(self.places < len(column), column.take(self.places, mode="clip"), padding)

    def scatter(self, matrix: Floats, column: Floats) -> None:
        if self.span is not None:
            column[self.span] = matrix.ravel()
        else:
            is_real = self.places < len(column)
            column[self.places[is_real]] = matrix[is_real]


class Segments:
    """A column that is cut into consecutive pieces of these `sizes`, none of them empty."""

    def __init__(self, sizes: Indices) -> None:
        self.sizes, self.count = sizes, len(sizes)
        self.starts: Indices = sizes.cumsum() - sizes

    def sum(self, column: Floats) -> Floats:
        return np.add.reduceat(column, self.starts)

    def max(self, column: Floats) -> Floats:
        return np.maximum.reduceat(column, self.starts)

    def min(self, column: Floats) -> Floats:
        return np.minimum.reduceat(column, self.starts)

    def spread(self, values: Floats) -> Floats:
        """Each segment's value, at each of its places."""
        return values.repeat(self.sizes)

    def running(self, operation: np.ufunc, column: Floats) -> Floats:
        """Accumulate within each segment, so that no segment costs another any digits."""
        result = np.empty(len(column))
        for table in self.tables:
            table.scatter(operation.accumulate(table.gather(column, 0.0), axis=1), result)
        return result

    @cached_property
    def tables(self) -> list[Table]:
        """Lengths within a table differ by less than a factor of two."""
        tables, total = [], int(self.sizes.sum())
        octave = np.frexp(self.sizes - 0.5)[1]
        for each in np.unique(octave).tolist():
            alike = np.flatnonzero(octave == each)
            step = max(_TABLE_SIZE // int(self.sizes[alike].max()), 1)
            for first in range(0, len(alike), step):
                segments = alike[first : first + step]
                sizes, starts = self.sizes[segments], self.starts[segments]
                offsets = np.arange(sizes.max())
                places, span = starts[:, None] + offsets, None
                if sizes.min() < len(offsets):
                    places[offsets >= sizes[:, None]] = total
                elif segments[-1] - segments[0] == len(segments) - 1:
                    span = slice(int(starts[0]), int(starts[0]) + places.size)
                tables.append(Table(segments, places, span))
        return tables


class Sharing:
    """The groups of devices that share a link: each cell with devices, then each wired device.

    `group` is each device's, and `cell_numbers` are those of the first groups. `rows` lists the
    devices group by group, which `segments` cuts up. It is a slice if they already stand so.
    """

    def __init__(self, cell_number: Floats) -> None:
        number = cell_number.astype(np.intp)
        sizes = np.bincount(number - WIRED)
        wired, self.cell_numbers = int(sizes[0]), np.flatnonzero(sizes[1:])
        cells = len(self.cell_numbers)
        group_of = np.zeros(len(sizes), dtype=np.intp)
        group_of[self.cell_numbers] = np.arange(cells)
        self.group: Indices = group_of.take(number, mode="wrap")
        if wired:
            self.group[number == WIRED] = np.arange(cells, cells + wired)
        self.group.flags.writeable = False
        self.count = cells + wired
        self.segments = Segments(np.append(sizes[1:][self.cell_numbers], np.ones(wired, np.intp)))
        is_grouped = (self.group[1:] >= self.group[:-1]).all()
        self.rows: Indices | slice = slice(None) if is_grouped else self._by_group(self.group)

    def in_groups(self, column: Floats) -> Floats:
        """`column[rows]`, in half the time."""
        if isinstance(self.rows, slice) or column.strides == (0,):
            return column
        return column.take(self.rows, mode="clip")

    def sum(self, column: Floats) -> Floats:
        """One value for each group."""
        return self.segments.sum(self.in_groups(column))

    def max(self, column: Floats) -> Floats:
        return self.segments.max(self.in_groups(column))

    def grouped(self, order: Indices | None) -> Indices | slice:
        """The rows group by group, and within each group as they come in `order`."""
        return self.rows if order is None else order[self._by_group(self.group[order])]

    def running_sum(self, column: Floats, order: Indices | None = None) -> Floats:
        """Each device's value, plus those of its group that come before it in `order`."""
        rows, sums = self.grouped(order), np.empty(len(column))
        sums[rows] = self.segments.running(np.add, column[rows])
        return sums

    def cell_rows(self) -> list[Indices]:
        """The rows of each cell that has devices."""
        rows, cells = np.arange(len(self.group))[self.rows], len(self.cell_numbers)
        return np.split(rows, self.segments.sizes[:cells].cumsum())[:cells]

    def _by_group(self, group: Indices) -> Indices:
        # NumPy sorts numbers of 16 bits in linear time.
        return (group.astype(np.uint16) if self.count <= 2**16 else group).argsort(kind="stable")
