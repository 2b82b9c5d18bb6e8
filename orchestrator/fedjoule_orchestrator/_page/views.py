"""What the page draws, as JSON-safe data whose size does not grow with the length of a run."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

import orjson

from fedjoule._model import KNOBS
from fedjoule._planning import Advice, joules_by_use
from fedjoule._types import PHASES
from fedjoule_orchestrator._ledger.baseline import baseline_of
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.results import NOMA_NOTE, saving_notes
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EventRow, RoundRow, RunRow
from fedjoule_orchestrator._ledger.summary import run_summary
from fedjoule_orchestrator._ledger.totals import DeviceTotal, Totals
from fedjoule_orchestrator._page.digits import rounded_rows
from fedjoule_proto._wire import SECRET_SEED

View = dict[str, Any]

# A chart has no more pixels than this to tell them apart.
MOST_POINTS = 250
MOST_TIMELINE_ROWS = 250
_MOST_EVENTS = 100
_DEFAULT_CELL = "default cell"
_TIMELINE_FIELDS = (
    "planned_compute_seconds",
    "planned_upload_start_seconds",
    "planned_upload_seconds",
    "planned_frequency_hertz",
    "planned_power_watts",
    "compute_seconds",
    "upload_start_seconds",
    "upload_seconds",
    "frequency_hertz",
    "power_watts",
)
_FURTHER_FIELDS = (
    *(
        f"{prefix}{name}"
        for name in (*KNOBS, "download_start_seconds", "download_seconds", "local_steps")
        for prefix in ("", "planned_")
    ),
    "update_bits",
    "download_bits",
)
WORK_AND_BYTES = ("local_steps", "upload_bytes", "download_bytes")
_FLEET_FIELDS = ("frequency_hertz", "power_watts", "gain", "throttled", "battery_fraction")


def encode(view: Any) -> bytes:
    try:
        return orjson.dumps(view)
    except TypeError:
        # orjson is ten times as fast, but refuses such things as a name's stray bytes.
        return json.dumps(view, allow_nan=False, separators=(",", ":")).encode()


def run_view(ledger: LedgerReader, run: RunRow, totals: Totals, advice: Advice) -> View:
    scenario = json.loads(run.scenario_json)
    ids = [entry["id"] for entry in scenario["devices"]]
    devices = totals.devices(ids)
    summary = run_summary(ledger, run, totals, devices)
    done = summary["rounds_completed"]
    step = max(math.ceil(done / MOST_POINTS), 1)
    shown = [*range(step, done, step), done] if done else []
    among = "run_id = ? AND round IN (SELECT value FROM json_each(?)) ORDER BY round"
    rounds = list(ledger.select(RoundRow, among, run.run_id, json.dumps(shown)))
    events = ledger.select(
        EventRow, "run_id = ? ORDER BY rowid DESC LIMIT ?", run.run_id, _MOST_EVENTS
    )
    baseline = baseline_of(ledger, run, summary)
    swaps = totals.policy_changes[1 : _MOST_EVENTS + 1]
    return {
        "summary": summary
        | {"seed": summary["seed"] if summary["seed"] < SECRET_SEED else "secret"},
        "notes": [NOMA_NOTE] * any(row.access == "noma" for row in rounds)
        + ([] if baseline else saving_notes(ledger, run)),
        "baseline": baseline,
        "devices": _devices(ledger, run, ids, devices, done),
        "rounds": _rounds(rounds, totals) | {"step": step},
        "learning": _learning(ledger, totals, step),
        "target_accuracy": scenario["training"].get("target_accuracy"),
        "uses": joules_by_use([summary["phase_joules"]]),
        "advice": advice_view(advice),
        "swaps": [round for round, _ in swaps],
        "swapped_to": [policy for _, policy in swaps],
        "events": [{"round": e.round, "kind": e.kind, "text": e.text} for e in events],
    }


def advice_view(advice: Advice) -> View:
    changes = [asdict(change) | {"saving": change.saving} for change in advice.changes]
    return asdict(advice) | {"changes": changes, "energy_source": "modelled"}


def round_view(ledger: LedgerReader, run_id: str, round: int) -> View | None:
    """One round's timeline, by cell and then by slot. None if it has not been committed."""
    one = "run_id = ? AND round = ?"
    run, row = ledger.run(run_id), next(ledger.select(RoundRow, one, run_id, round), None)
    if run is None or row is None:
        return None
    # Only these fields, since a report holds many rounds and each field takes time to read.
    fields = ("device", "failure", *_TIMELINE_FIELDS, *_FURTHER_FIELDS)
    parts = ledger.query(
        f"""SELECT {", ".join(fields)} FROM parts WHERE {one} AND planned_local_steps IS NOT 0
            ORDER BY planned_upload_start_seconds, rowid""",
        run_id,
        round,
    ).fetchall()
    (planned,) = ledger.query(f"SELECT count(*) FROM parts WHERE {one}", run_id, round).fetchone()
    if cells := _cells(run.scenario_json):
        parts.sort(key=lambda part: cells.get(part[0], ""))
    # Failures are what a reader looks for, so they are the last to be left out.
    failed = [at for at, part in enumerate(parts) if part[1] is not None]
    whole = [at for at, part in enumerate(parts) if part[1] is None]
    kept = spread(failed, max(MOST_TIMELINE_ROWS // 2, MOST_TIMELINE_ROWS - len(whole)))
    shown = [parts[at] for at in sorted(kept + spread(whole, MOST_TIMELINE_ROWS - len(kept)))]
    columns = dict.fromkeys(fields, ()) | dict(zip(fields, zip(*shown, strict=True), strict=False))
    # Most fleets lack most of these.
    names = [*_TIMELINE_FIELDS, *(name for name in _FURTHER_FIELDS if any(columns[name]))]
    return {
        **row._asdict(),
        "asked": len(parts),
        "delivered": len(whole),
        "sat_out": planned - len(parts),
        "device": list(columns["device"]),
        "failure": list(columns["failure"]),
        **({"cell": [cells.get(id) for id in columns["device"]]} if cells else {}),
        **dict(zip(names, rounded_rows([columns[name] for name in names]), strict=True)),
    }


def spread(items: Sequence[int], most: int) -> list[int]:
    """At most that many, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[at * (len(items) - 1) // (most - 1)] for at in range(most)]


@lru_cache(8)
def _cells(scenario_json: str) -> dict[str, str]:
    """What to call each device's cell. Empty where all are in the scenario's one channel."""
    scenario, cells = json.loads(scenario_json), {}
    for entry in scenario["devices"]:
        keys = scenario.get("defaults", {}) | entry
        radio = f"cell {keys['cell']}" if keys.get("cell") else _DEFAULT_CELL
        cells[entry["id"]] = "wired" if keys.get("link") == "wired" else radio
    return {} if set(cells.values()) == {_DEFAULT_CELL} else cells


def _devices(
    ledger: LedgerReader, run: RunRow, ids: list[str], devices: list[DeviceTotal], round: int
) -> View:
    """Columns, with a row for each device of the scenario."""
    by_id = {device.result.id: device for device in devices}
    totals = [by_id.get(id) for id in ids]
    results = [total.result if total else None for total in totals]
    parts = [total.parts if total else None for total in totals]
    latest = {
        part.device: part
        for part in ledger.select(DeviceRoundRow, "run_id = ? AND round = ?", run.run_id, round)
    }
    return {
        "id": ids,
        "gap": [total and total.gap for total in totals],
        "source": [result and result.energy_source for result in results],
        "covers": [result and result.meter_covers for result in results],
        "unresolved": [result and result.unresolved_phases for result in results],
        "joules": _rounded(result.energy_joules if result else None for result in results),
        "planned_joules": _rounded(each.planned_joules if each else None for each in parts),
        "asked": [each.asked if each else 0 for each in parts],
        "delivered": [each.delivered if each else 0 for each in parts],
        "failure": [p.failure if (p := latest.get(id)) and not p.sat_out else None for id in ids],
        "cell": [_cells(run.scenario_json).get(id) for id in ids],
        **{name: _rounded(getattr(each, name, None) for each in parts) for name in WORK_AND_BYTES},
        **{
            phase: _rounded(r.phase_joules.get(phase) if r else None for r in results)
            for phase in PHASES
        },
        **{
            name: _rounded(getattr(latest.get(id), name, None) for id in ids)
            for name in _FLEET_FIELDS
        },
    }


def _rounds(rows: list[RoundRow], totals: Totals) -> View:
    """Energy is the mean of the rounds since the previous point."""
    spans = [range(a + 1, b + 1) for a, b in pairwise([0, *(row.round for row in rows)])]
    joules, parts = totals.round_joules, totals.round_parts
    return {
        "round": [row.round for row in rows],
        "policy": [row.policy for row in rows],
        "end_seconds": [round(row.start_seconds + row.duration_seconds, 3) for row in rows],
        "joules": _rounded(_mean([joules[r] for r in span if r in joules]) for span in spans),
        "planned_joules": _rounded(
            _mean([parts[r].planned_joules for r in span if r in parts]) for span in spans
        ),
    }


def _learning(ledger: LedgerReader, totals: Totals, step: int) -> View:
    """Accuracy and loss, each with the energy that had been spent by then."""
    # SQLite takes the bare columns from the row that has the maximum.
    rows = ledger.query(
        """SELECT max(round), accuracy, loss FROM evaluations WHERE run_id = ?
           AND coalesce(accuracy, loss) IS NOT NULL GROUP BY (round + ? - 1) / ? ORDER BY 1""",
        totals.run_id,
        step,
        step,
    ).fetchall()
    last = max(totals.round_parts, default=0)
    spent = list(accumulate(totals.round_joules.get(round, 0.0) for round in range(last + 1)))
    return {
        "round": [row[0] for row in rows],
        "accuracy": _rounded(row[1] for row in rows),
        "loss": _rounded(row[2] for row in rows),
        "joules": _rounded(spent[min(r, last)] if totals.round_joules else None for r, *_ in rows),
    }


def _mean(values: list[float]) -> float | None:
    return sum(values) / len(values) if values else None


def _rounded(values: Iterable[float | None]) -> list[float | None]:
    return rounded_rows([list(values)])[0]
