"""`fedjoule-agent calibrate`."""

import logging
import math
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fedjoule import InputError
from fedjoule._command_line import JsonOption, print_json
from fedjoule._console import stderr, stdout
from fedjoule._notices import print_warning
from fedjoule_agent._commands.doctor import ConfigOption, SysfsOption
from fedjoule_agent._commands.options import PythonOption

if TYPE_CHECKING:
    from fedjoule_agent._hardware import Profile

_KNOB_COLUMNS = {
    "gpu_frequency_hertz": ("GPU MHz", 1e6),
    "memory_frequency_hertz": ("Memory MHz", 1e6),
    "cores": ("Cores", 1),
    "power_limit_watts": ("Limit (W)", 1),
}


def command(
    app: Annotated[Path, Option(metavar="DIR", help="The Flower app.")],
    python: PythonOption = None,
    node_config: Annotated[
        list[str] | None, Option(help="As for `fedjoule-agent run`, such as 'partition-id=0'.")
    ] = None,
    run_config: Annotated[
        list[str] | None, Option(help="As for `fedjoule run`, such as 'batch-size=64'.")
    ] = None,
    seconds: Annotated[float, Option(help="The least time to train at each setting.")] = 3.0,
    points: Annotated[
        int | None,
        Option(min=1, help="Try at most this many settings. By default 30, or all of a CPU's own."),
    ] = None,
    steps_key: Annotated[
        str | None,
        Option(help="The run config's key for passes over the data, if not local-epochs."),
    ] = None,
    samples: Annotated[
        int | None, Option(min=1, help="This device's samples, if the app has no num-examples.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Save here, not where the agent looks.")
    ] = None,
    emulate: Annotated[
        Path | None, Option(metavar="SCENARIO", help="Calibrate this scenario's device --id.")
    ] = None,
    device_id: Annotated[str | None, Option("--id", help="The device to emulate.")] = None,
    config: ConfigOption = None,
    sysfs: SysfsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Train at many settings, and save a profile of speed and power for the agent to report.

    A CPU is tried at each frequency. A Jetson's or a GPU's settings are searched.
    Stop the agent and any other load first.

    \b
    Examples:
      sudo fedjoule-agent calibrate --app ./app --config /etc/fedjoule/agent.toml
      fedjoule-agent calibrate --app ./app --emulate scenario.toml --id near --json
    """
    from rich.progress import Progress

    from fedjoule._command_line import run_until_signalled
    from fedjoule_agent._calibration import (
        Calibration,
        CalibrationJob,
        emulated_subject,
        real_subject,
    )
    from fedjoule_agent._hardware import profile_to_json, save_profile
    from fedjoule_agent._state import check_writable

    if not 0.01 <= seconds < math.inf:
        raise InputError(f"--seconds must be at least 0.01, not {seconds:g}.")
    if emulate is not None and sysfs is not None:
        raise InputError("--emulate uses no hardware, so it cannot go with --sysfs.")
    logging.getLogger("fedjoule_agent").addHandler(_Warnings(logging.WARNING))
    node_config = node_config or []
    if emulate is None:
        subject = real_subject(app, python, node_config, config, sysfs)
    else:
        subject = emulated_subject(app, python, node_config, config, emulate, device_id)
    job = CalibrationJob(
        run_config=run_config or [],
        steps_key=steps_key,
        seconds_per_point=seconds,
        most_points=points,
        samples=samples or subject.samples,
        trains_on_gpu=subject.trains_on_gpu,
        fixed_speed=subject.fixed_speed,
    )
    path = out or subject.profile_path
    bar = Progress(console=stderr, transient=True, disable=not stderr.is_terminal)
    with closing(subject.hardware), bar:
        check_writable(path)
        row = bar.add_task("Calibrating", total=None)
        finished: list[Profile] = []

        async def calibrate() -> None:
            work = Calibration(job, subject.hardware, subject.trainer).run(
                subject.conditions, lambda done, total: bar.update(row, completed=done, total=total)
            )
            finished.append(await work)

        run_until_signalled(calibrate())
    if not finished:
        raise KeyboardInterrupt
    (profile,) = finished
    save_profile(profile, path)
    if as_json:
        print_json({**profile_to_json(profile), "path": str(path)})
    else:
        _print_profile(profile, path)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_warning(record.getMessage())


def _print_profile(profile: "Profile", path: Path) -> None:
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    knobs = {
        name: column for name, column in _KNOB_COLUMNS.items() if getattr(profile.points[0], name)
    }
    headings = [heading for heading, _ in knobs.values()]
    for heading in ("MHz", *headings, "Samples/s", "Power (W)", "mJ/sample", "mJ above idle"):
        table.add_column(heading, justify="right")
    idle_watts, setting = profile.idle_watts, profile.setting
    for point in profile.points:
        hertz, speed, watts = point[:3]
        values = [f"{getattr(point, name) / unit:g}" for name, (_, unit) in knobs.items()]
        energy = ["-"] * 3
        if watts is not None:
            energy[:2] = f"{watts:.4g}", f"{1e3 * watts / speed:.4g}"
            if idle_watts is not None:
                energy[2] = f"{1e3 * (watts - idle_watts) / speed:.4g}"
        table.add_row(f"{hertz / 1e6:g}", *values, f"{speed:,.1f}", *energy)
    stdout.print(table)
    if setting.meter is None:
        stdout.print("There is no meter, so the profile holds speed alone.")
    else:
        idle = "unknown" if idle_watts is None else f"{idle_watts:.4g} W"
        stdout.print(f"Power is {setting.source} ({setting.covers}). Idle power is {idle}.")
    if profile.trials:
        stdout.print(f"Each figure is evened out by a model of all {len(profile.trials)} readings.")
    if profile.trains_on_gpu:
        stdout.print("The app trains on the GPU.")
    stdout.print(f"Saved {path}", soft_wrap=True)
