"""fedjoule probe"""

import logging
import math
import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedjoule import InputError
from fedjoule_cli._options.connection import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    OrchestratorOption,
    endpoint_of,
)
from fedjoule_cli._terminal.output import JsonOption, plugin_output_aside


def command(
    app: Annotated[Path, Argument(help="The Flower app's folder.")],
    out: Annotated[Path, Option(metavar="FILE", help="The scenario to write.")] = Path(
        "scenario.toml"
    ),
    force: Annotated[bool, Option("--force", help="Replace FILE if it exists.")] = False,
    orchestrator: OrchestratorOption = DEFAULT_ADDRESS,
    run_config: Annotated[
        list[str] | None, Option(help="As Flower's: 'num-server-rounds=50 batch-size=32'.")
    ] = None,
    slack: Annotated[
        float, Option(help="The deadline lets rounds take this many times as long as flat out.")
    ] = 1.5,
    probe_rounds: Annotated[
        int, Option(min=2, max=1000, help="How many to run. The first only warms the app up.")
    ] = 4,
    count: Annotated[
        int | None, Option(min=1, help="Wait until this many devices are connected.")
    ] = None,
    wait: Annotated[str, Option(metavar="T", help="How long to wait for devices.")] = "60 s",
    bandwidth: Annotated[
        str | None, Option(metavar="F", help="The channel's width, if not 20 MHz.")
    ] = None,
    noise: Annotated[
        str | None, Option(metavar="P", help="Over the whole band, if not a usual receiver's.")
    ] = None,
    rounds_key: Annotated[
        str, Option(help="The app's key for its rounds, if unusual.", show_default=False)
    ] = "",
    steps_key: Annotated[
        str, Option(help="The app's key for its local epochs, if unusual.", show_default=False)
    ] = "",
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a few rounds flat out on the connected devices, and write a scenario for them.

    It finds the cells and the wired devices. Each value in the file is marked as measured,
    reported or assumed.

    \b
    Examples:
      fedjoule probe app --insecure
      fedjoule probe app --count 8 --run-config num-server-rounds=50 --slack 2 --certs certs
    """
    from fedjoule._command_line import stop_like_ctrl_c
    from fedjoule._files import write_scenario
    from fedjoule._units import seconds_of
    from fedjoule_cli._views.probe import ProbeProgress, heading, print_findings
    from fedjoule_compat._flower import FlowerApp, parse_config
    from fedjoule_runner._probe import (
        conclude,
        find_network,
        gather_devices,
        read_channel,
        read_job,
        run_trial,
        scenario_of,
    )

    if not (math.isfinite(slack) and 1 <= slack <= 1000):
        raise InputError(f"--slack is a multiple from 1 to 1000, not {slack:g}.")
    _check_target(out, force)
    endpoint, wait_seconds = endpoint_of(orchestrator, certs, insecure), seconds_of(wait, "--wait")
    flower_app, given = FlowerApp(app), parse_config(run_config or (), "--run-config")
    job = read_job(flower_app, given, rounds_key, steps_key)
    channel, notes = read_channel(bandwidth, noise)
    stop_like_ctrl_c()
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with ProbeProgress(probe_rounds) as progress, plugin_output_aside():
        reports = gather_devices(flower_app, endpoint, count, wait_seconds)
        network = find_network(reports, channel, notes)
        progress.begin([device.id for device in network.devices])
        trial = run_trial(
            flower_app,
            scenario_of(job, probe_rounds, network),
            job.run_config,
            endpoint,
            progress,
            wait_seconds=wait_seconds,
            measures_idle=any(device.needs_idle_power for device in network.devices),
        )
    findings = conclude(job, network, trial, slack)
    # The file may have appeared while the devices trained.
    _check_target(out, force)
    text = heading(flower_app.identity, trial.result.run_id, given)
    write_scenario(findings.scenario, out, findings.notes, text)
    print_findings(findings, out, trial.result.run_id, as_json)


def _check_target(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"--out: {path} is a folder. Name a file.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} already exists. Choose another with --out, or give --force.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"--out: nothing can be written in {folder}.")
