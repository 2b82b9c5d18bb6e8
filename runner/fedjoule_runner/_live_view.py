"""A run's progress on standard error: a live table in a terminal, and a line a round in a pipe."""

import json
from collections import deque
from typing import Self

from rich.box import SIMPLE_HEAD
from rich.console import Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from fedjoule._console import stderr
from fedjoule._notices import print_warning
from fedjoule._units import Kind, format_quantity
from fedjoule_proto._wire import optional
from fedjoule_proto.v1.operator_pb2 import RoundSummary, RunEvent, Started
from fedjoule_runner._result_view import joules_text

_ROUNDS_SHOWN = 6
_DEVICE_COLUMNS: dict[str, Kind] = {
    "frequency_hertz": "frequency",
    "power_watts": "power",
    "upload_start_seconds": "time",
    "upload_seconds": "time",
    "energy_joules": "energy",
}


class LiveView:
    def __init__(self) -> None:
        self.warned: set[str] = set()
        self._started: Started | None = None
        self._rounds = 0
        self._recent: deque[RoundSummary] = deque(maxlen=_ROUNDS_SHOWN)
        self._live = Live(console=stderr, auto_refresh=False, transient=True, redirect_stdout=False)

    def __enter__(self) -> Self:
        if stderr.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live.is_started:
            self._live.stop()

    def __call__(self, event: RunEvent) -> None:
        if event.HasField("started"):
            self._on_started(event.started)
        elif event.HasField("round"):
            self._recent.append(event.round)
            self._rounds = max(self._rounds, event.round.rounds_expected)
            if self._live.is_started:
                self._live.update(self._picture(event.round), refresh=True)
            else:
                stderr.print(self._line(event.round), soft_wrap=True)
        elif event.notice.is_warning:
            self.warned.add(event.notice.text)
            print_warning(event.notice.text)
        else:
            stderr.print(event.notice.text, soft_wrap=True)

    def _on_started(self, started: Started) -> None:
        if self._started is None:
            self._rounds = json.loads(started.settings.scenario_json)["training"]["rounds"]
            deadline = format_quantity(started.deadline_seconds, "time")
            rounds = "the app's" if started.settings.are_rounds_unknown else self._rounds
            job = f"{rounds} rounds of {started.policy} within {deadline}"
            stderr.print(f"run {started.run_id}: {job}", soft_wrap=True)
        self._started = started

    def _line(self, summary: RoundSummary) -> str:
        return (
            f"round {summary.round}/{self._rounds}  {summary.policy}  {self._clock(summary)}  "
            f"{summary.devices_delivered}/{summary.devices_asked} updates  {_energy(summary)}, "
            f"planned {joules_text(summary.planned_joules)}"
        )

    def _clock(self, summary: RoundSummary) -> str:
        deadline_seconds = self._started.deadline_seconds if self._started else 0.0
        return f"{summary.elapsed_seconds:.1f} s of {deadline_seconds:.1f} s"

    def _picture(self, latest: RoundSummary) -> Group:
        progress = Table.grid(padding=(0, 2))
        bar = ProgressBar(total=self._rounds, completed=latest.round, width=30)
        progress.add_row(f"round {latest.round}/{self._rounds}", bar, self._clock(latest))
        rounds = Table("round", "policy", "time", "updates", "planned", "observed", box=SIMPLE_HEAD)
        for summary in self._recent:
            rounds.add_row(
                str(summary.round),
                summary.policy,
                f"{summary.duration_seconds:.2f} s",
                f"{summary.devices_delivered}/{summary.devices_asked}",
                joules_text(summary.planned_joules),
                _energy(summary),
            )
        devices = Table(
            "device", "CPU", "transmit", "slot at", "slot for", "energy", box=SIMPLE_HEAD
        )
        for device in latest.devices:
            values = ((optional(device, name), kind) for name, kind in _DEVICE_COLUMNS.items())
            devices.add_row(
                device.id, *("" if v is None else format_quantity(v, k) for v, k in values)
            )
        return Group(progress, rounds, devices)


def _energy(summary: RoundSummary) -> str:
    return f"{joules_text(optional(summary, 'energy_joules'))} ({summary.energy_source})"
