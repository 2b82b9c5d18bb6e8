"""Write the page's views as one HTML file that needs nothing else."""

import base64
import gzip
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path

from fedjoule._files import replacing
from fedjoule._planning import Advice
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._ledger.summary import Tariff
from fedjoule_orchestrator._ledger.totals import Totals
from fedjoule_orchestrator._page import assets
from fedjoule_orchestrator._page.alternatives import Alternatives
from fedjoule_orchestrator._page.views import (
    MOST_TIMELINE_ROWS,
    View,
    encode,
    round_view,
    run_view,
    spread,
)

REPORT_VERSION = 1
# Over all runs. Past this the file holds the timelines of evenly spaced rounds.
_MOST_TIMELINE_ROWS = 110_000
_ROWS_FOR_A_HEADING = 2


@dataclass(frozen=True)
class ReportedRun:
    row: RunRow
    totals: Totals
    alternatives: Alternatives
    advice: Advice


def write_html(
    path: Path, ledger: LedgerReader, runs: Sequence[ReportedRun], tariff: Tariff
) -> None:
    """The first run is the one that the file opens on."""
    views, rows_left = {}, _MOST_TIMELINE_ROWS
    # Small runs go first, and leave what they do not need to the large.
    for done, run in enumerate(sorted(runs, key=_timeline_rows)):
        share = rows_left // (len(runs) - done)
        views[run.row.run_id] = _view(ledger, run, tariff, share)
        rows_left -= min(share, _timeline_rows(run))
    data = {
        "version": REPORT_VERSION,
        "written_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "tariff": asdict(tariff),
        "views": [views[run.row.run_id] for run in runs],
    }
    # As base 64, nobody's text can end the element that holds it.
    packed = base64.b64encode(gzip.compress(encode(data), compresslevel=5, mtime=0)).decode()
    library, script, style = _inlined(assets.chart_library()), assets.script(), assets.style()
    hashes = map(assets.source_hash, (library, script))
    policy = assets.security_policy(hashes, [assets.source_hash(style)])
    head = f'<meta http-equiv="Content-Security-Policy" content="{policy}"><style>{style}</style>'
    tail = (
        f'<script id="report" type="application/octet-stream">{packed}</script>'
        f"<script>{library}</script><script>{script}</script>"
    )
    text = assets.document("fedjoule report", head, tail, library)
    with replacing(path) as file:
        file.write(text)


def _view(ledger: LedgerReader, run: ReportedRun, tariff: Tariff, most_rows: int) -> View:
    view = run_view(ledger, run.row, run.totals, run.advice)
    view["summary"] |= tariff.charges(view["summary"]["energy_joules"])
    rounds = sorted(run.totals.round_parts)
    most_rounds = max(len(rounds) * most_rows // max(_timeline_rows(run), 1), 2)
    return view | {
        "policies": run.alternatives.priced(tariff),
        "policies_note": run.alternatives.note,
        "timelines": [round_view(ledger, run.row.run_id, r) for r in spread(rounds, most_rounds)],
    }


def _timeline_rows(run: ReportedRun) -> int:
    rounds = run.totals.round_parts.values()
    return sum(min(parts.asked, MOST_TIMELINE_ROWS) + _ROWS_FOR_A_HEADING for parts in rounds)


def _inlined(script: str) -> str:
    """These can only stand in a string or a pattern, where the escape means the same."""
    return re.sub(r"<(?=/script|!--)", r"\\x3c", script, flags=re.IGNORECASE)
