"""What the live page shows beside one run: the other runs, the queue, and the devices now."""

import threading
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.totals import policy_changes
from fedjoule_orchestrator._page.views import View

Status = Mapping[str, Any]

_MOST_RUNS_LISTED = 50
_MOST_AWAITED_NAMED = 20
_PLACE_FIELDS = (
    "run_id",
    "name",
    "state",
    "rounds",
    "rounds_completed",
    "elapsed_seconds",
    "queued_seconds",
)


def shown_run_id(ledger: LedgerReader, live: Status, wanted: str | None) -> str | None:
    """The run of this id, or else the latest of this name. It may be in no ledger yet."""
    places = live.get("runs", [])
    if not wanted:
        # A run that waits for its devices is newer than any that has ended.
        holders = [place["run_id"] for place in places if place["state"] != "queued"]
        latest: str | None = live.get("run_id")
        return holders[-1] if holders and latest not in holders else latest or None
    if any(place["run_id"] == wanted for place in places) or ledger.run(wanted):
        return wanted
    if named := [place["run_id"] for place in places if place["name"] == wanted]:
        return str(named[-1])
    try:
        return ledger.find_run(wanted).run_id
    except InputError:
        return None


def past_runs(state_dir: Path, ledger: LedgerReader) -> list[View]:
    """The latest first."""
    sql = "SELECT run_id, name, state, policy, started_at FROM runs ORDER BY rowid DESC LIMIT ?"
    return [
        {
            "run_id": id,
            "name": name,
            "state": state,
            "policies_used": _policies_of(state_dir, id, started_at).read(ledger) or [policy],
        }
        for id, name, state, policy, started_at in ledger.query(sql, _MOST_RUNS_LISTED).fetchall()
    ]


def present_runs(live: Status, past: list[View]) -> list[View]:
    """Those that hold devices, and then the queue."""
    used = {run["run_id"]: run["policies_used"] for run in past}
    return [
        {
            **{name: place[name] for name in _PLACE_FIELDS},
            "policies_used": used.get(place["run_id"], [place["policy"]]),
            "device_count": len(place["devices"]),
            "awaited_devices": place["awaited_devices"][:_MOST_AWAITED_NAMED],
            "awaited_count": len(place["awaited_devices"]),
        }
        for place in live.get("runs", [])
    ]


def present_devices(live: Status) -> list[list[Any]]:
    """For each: its id, whether it is connected, its energy source, its watts and its run."""
    return [
        [d["id"], d["connected"], d["energy_source"], d.get("power_watts"), d.get("run_id")]
        for d in live.get("devices", [])
    ]


class _Policies:
    """Those of one run. A poll reads only the rounds that are new."""

    def __init__(self, run_id: str) -> None:
        self._run_id, self._lock = run_id, threading.Lock()
        self._round = 0
        self._changes: tuple[tuple[int, str], ...] = ()

    def read(self, ledger: LedgerReader) -> list[str]:
        with self._lock:
            if (done := ledger.rounds_completed(self._run_id)) > self._round:
                self._changes = policy_changes(
                    ledger, self._run_id, self._round, done, self._changes
                )
                self._round = done
            return list(dict.fromkeys(policy for _, policy in self._changes))


@lru_cache(2 * _MOST_RUNS_LISTED)
def _policies_of(state_dir: Path, run_id: str, started_at: float) -> _Policies:
    return _Policies(run_id)
