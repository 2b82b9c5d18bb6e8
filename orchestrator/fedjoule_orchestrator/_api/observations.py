"""What operators may read of the devices: their own reports, and what a run saw of them."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Self

from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow, RoundRow
from fedjoule_proto.v1.operator_pb2 import DeviceReport, LedgerRows

_KINDS: dict[str, Any] = {"rounds": RoundRow, "parts": DeviceRoundRow, "energy": EnergyRow}
_ROWS_IN_A_MESSAGE = 200


def device_reports(registry: Registry) -> list[DeviceReport]:
    return [
        DeviceReport(
            id=id,
            specs=connection.registration.specs,
            gain=connection.gain,
            link=connection.link,
            energy_source=connection.registration.energy_source,
        )
        for id, connection in sorted(registry.connected.items())
    ]


def ledger_rows(state_dir: Path, run_id: str) -> list[LedgerRows]:
    with read_ledger(state_dir) as reader:
        run_id = reader.find_run(run_id).run_id
        return [
            LedgerRows(table=table, rows_json=json.dumps([row._asdict() for row in batch]))
            for table, kind in _KINDS.items()
            for batch in _batches(reader.rows(kind, run_id))
        ]


@dataclass
class Observations:
    """A run's rows, in the order of their rounds."""

    rounds: list[RoundRow] = field(default_factory=list)
    parts: list[DeviceRoundRow] = field(default_factory=list)
    energy: list[EnergyRow] = field(default_factory=list)

    @classmethod
    def from_wire(cls, messages: Iterable[LedgerRows]) -> Self:
        """Tables and columns that a later release added are ignored."""
        observations = cls()
        for message in messages:
            if kind := _KINDS.get(message.table):
                rows = (map(row.get, kind._fields) for row in json.loads(message.rows_json))
                getattr(observations, message.table).extend(map(kind._make, rows))
        return observations


def _batches(rows: Iterator[Any]) -> Iterator[list[Any]]:
    while batch := list(islice(rows, _ROWS_IN_A_MESSAGE)):
        yield batch
