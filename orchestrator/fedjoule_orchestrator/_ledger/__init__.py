"""The one record of what happened: a SQLite file in the state directory."""

from fedjoule_orchestrator._ledger.reader import LedgerReader, read_ledger
from fedjoule_orchestrator._ledger.results import device_ids
from fedjoule_orchestrator._ledger.rows import AppRow, DeviceRoundRow, EnergyRow, RunRow
from fedjoule_orchestrator._ledger.schema import FILE_NAME
from fedjoule_orchestrator._ledger.summary import Tariff, run_summary
from fedjoule_orchestrator._ledger.totals import Totals
