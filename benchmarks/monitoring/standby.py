"""What standby costs the orchestrator: CPU time for a large fleet, and disk over a year."""

import asyncio
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from unittest import mock

from fedjoule_orchestrator._ledger import FILE_NAME, Tariff, read_ledger
from fedjoule_orchestrator._ledger.rows import StandbyRow
from fedjoule_orchestrator._ledger.usage import period_usage
from fedjoule_orchestrator._ledger.usage.standby import StandbyBook, slot_of
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_proto.v1.agent_pb2 import FromAgent, StandbyId, StandbyReport

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.fakes.staged_orchestrator import staged
from support.scorecard import Scorecard

HOUR_SECONDS = 3600
LAB, FLEET = 20, 1000
# As the agents and the orchestrator have them.
REPORT_SECONDS, REPORTS_IN_A_COMMIT = 2.0, 2


async def percent_of_a_core(state: Path) -> float:
    """To check reports and enter them in the ledger. What gRPC takes is not counted."""
    async with staged(state) as stage:
        for number in range(FLEET):
            await stage.connect(f"device-{number}")
        figures = {"seconds": REPORT_SECONDS, "read_seconds": REPORT_SECONDS, "joules": 5.4}
        before = time.process_time()
        for number in range(1, (reports := 30) + 1):
            id = StandbyId(boot_id="0123456789abcdef", number=number)
            message = FromAgent(standby=StandbyReport(id=id, source="measured", **figures))
            for connection in stage.registry.connected.values():
                stage.registry.receive(connection, message)
            if number % REPORTS_IN_A_COMMIT == 0:
                stage.registry.standby.commit()
        return 100 * (time.process_time() - before) / (reports * REPORT_SECONDS)


def write_year(state: Path) -> None:
    """Each agent restarts once a week."""
    now = time.time() - 365 * 24 * HOUR_SECONDS
    with closing(Ledger(state)) as ledger, mock.patch("time.time", lambda: now):
        book = StandbyBook(ledger)
        for hour in range(1, 365 * 24 + 1):
            now += HOUR_SECONDS
            times = (now - HOUR_SECONDS, now, 3599.9, 3599.9)
            for device in range(LAB):
                report = (f"raspberry-pi-{device}", f"{hour // 168:016x}", hour, "measured")
                book.add(StandbyRow(slot_of(now - HOUR_SECONDS), *report, *times, 9720.1))
            book.commit()


if __name__ == "__main__":
    card = Scorecard()
    with tempfile.TemporaryDirectory() as temporary:
        percent = asyncio.run(percent_of_a_core(Path(temporary, "fleet")))
        card.note(f"the reports of {FLEET:,} devices, share of a core", percent, "%")
        write_year(year := Path(temporary, "year"))
        kilobytes = (year / FILE_NAME).stat().st_size / LAB / 1e3
        card.at_most("the ledger after a year, for each device", kilobytes, 200, "kB")
        started = time.process_time()
        with read_ledger(year, check="quick") as reader:
            period_usage(reader, None, None, Tariff())
        seconds = time.process_time() - started
        card.note(f"the report of that year, for {LAB} devices", 1e3 * seconds, "ms")
    card.finish()
