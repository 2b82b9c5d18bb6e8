"""What `fedjoule probe` shows while it runs, and afterwards."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from rich.box import SIMPLE_HEAD
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table

from fedjoule._console import stderr, stdout
from fedjoule._notices import print_warning
from fedjoule._text import named
from fedjoule._units import format_quantity
from fedjoule_cli._terminal.output import print_json
from fedjoule_proto._wire import describe_app
from fedjoule_proto.v1.common_pb2 import AppIdentity
from fedjoule_proto.v1.operator_pb2 import RunEvent
from fedjoule_runner._probe import Findings

_VERSION = 1
_MOST_DEVICES_SHOWN = 20
_ORIGINS = ("measured", "reported", "assumed")


class ProbeProgress:
    def __init__(self, rounds: int) -> None:
        self._rounds = rounds
        columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn())
        self._bar = Progress(
            *columns,
            console=stderr,
            transient=True,
            redirect_stdout=False,
            disable=not stderr.is_terminal,
        )
        self._task = self._bar.add_task("waiting for devices", total=rounds)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def begin(self, ids: Sequence[str]) -> None:
        stderr.print(f"probing {named(ids)}: {self._rounds} rounds flat out", soft_wrap=True)
        self._bar.update(self._task, description="rounds")

    def __call__(self, event: RunEvent) -> None:
        if event.HasField("round"):
            seconds = format_quantity(event.round.duration_seconds, "time", 3)
            self._bar.update(self._task, completed=event.round.round)
            stderr.print(f"round {event.round.round}/{self._rounds}  {seconds}")
        elif event.notice.is_warning:
            print_warning(event.notice.text)
        elif event.HasField("notice"):
            stderr.print(event.notice.text, soft_wrap=True)


def heading(app: AppIdentity, run_id: str, run_config: Mapping[str, Any]) -> str:
    config = " ".join(f"{key}={json.dumps(value)}" for key, value in run_config.items())
    return (
        f"Written by `fedjoule probe` for the app {describe_app(app)}, in run {run_id}.\n"
        + (f"It holds for the run config {config}\n" if config else "")
        + "measured: seen in that run.\n"
        "reported: given by the app, you or the device. A device's report overrides this file.\n"
        "assumed:  a typical value. Put in the real one if you know it."
    )


def print_findings(findings: Findings, path: Path, run_id: str, as_json: bool) -> None:
    scenario = findings.scenario
    for warning in findings.warnings:
        print_warning(warning)
    origins: dict[str, dict[str, str]] = {id: {} for id in scenario.devices.ids}
    for place, note in findings.notes.items():
        if place.startswith("devices."):
            id, _, key = place.removeprefix("devices.").rpartition(".")
            origins[id][key] = _origin(note)
    cells = {id: scenario.devices.cell_of(row) for row, id in enumerate(origins)}
    devices = [
        {
            "id": id,
            "cell": cells[id],
            "link": "wired" if cells[id] is None else "radio",
            "training_seconds": findings.training_seconds[id],
            "upload_seconds": upload_seconds,
            "origins": origins[id],
        }
        for id, upload_seconds in zip(origins, scenario.min_upload_seconds.tolist(), strict=True)
    ]
    if as_json:
        job = {"rounds": scenario.rounds, "deadline_seconds": scenario.deadline_seconds}
        head = {"version": _VERSION, "path": str(path.absolute()), "run_id": run_id}
        rest = {"devices": devices, "warnings": findings.warnings}
        print_json(head | job | asdict(findings.timing) | rest)
        return
    stdout.print(_table(devices))
    deadline = format_quantity(scenario.deadline_seconds, "time")
    stdout.print(f"Wrote {path}: {scenario.rounds} rounds within {deadline}.", soft_wrap=True)
    stdout.print(f"As {findings.notes['training.deadline']}.", soft_wrap=True)


def _origin(note: str) -> str:
    """A note on several figures counts as the least certain of them."""
    claim = note.partition(":")[0].partition(";")[0]
    return next(word for word in ("assumed", "measured", "reported") if word in claim)


def _table(devices: Sequence[dict[str, Any]]) -> Table:
    has_cells = any(device["cell"] != "" for device in devices)
    table = Table("device", *["cell"] * has_cells, "training", "upload", *_ORIGINS, box=SIMPLE_HEAD)
    for device in devices[:_MOST_DEVICES_SHOWN]:
        times = (device["training_seconds"], device["upload_seconds"])
        counts = Counter(device["origins"].values())
        table.add_row(
            device["id"],
            *[device["cell"] or ("(wired)" if device["cell"] is None else "")] * has_cells,
            *(format_quantity(seconds, "time", 3) for seconds in times),
            *(f"{counts[origin]} value{'s' * (counts[origin] != 1)}" for origin in _ORIGINS),
        )
    if len(devices) > _MOST_DEVICES_SHOWN:
        table.caption = f"and {len(devices) - _MOST_DEVICES_SHOWN} more"
    return table
