"""fedjoule run"""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedjoule import InputError
from fedjoule._console import stderr
from fedjoule._errors import RunInterrupted
from fedjoule_cli._options.connection import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    OrchestratorOption,
    endpoint_of,
)
from fedjoule_cli._options.run import RequireMeasuredOption, RunConfigOption
from fedjoule_cli._options.scenario import (
    DeadlineOption,
    DevicesOption,
    TargetOption,
    read_scenario,
)
from fedjoule_cli._terminal.output import JsonOption, print_json
from fedjoule_cli._views.result import StrictOption, print_outcome


def command(
    app: Annotated[Path, Argument(help="The Flower app's folder.")],
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="The job, the channel and the devices.")
    ] = None,
    orchestrator: OrchestratorOption = DEFAULT_ADDRESS,
    policy: Annotated[str, Option(help="By default the orchestrator's.", show_default=False)] = "",
    run_config: RunConfigOption = None,
    devices: DevicesOption = None,
    deadline: DeadlineOption = None,
    target: TargetOption = None,
    compression: Annotated[
        str | None,
        Option(metavar="MODE", help="none, lossless or auto, in place of the scenario's."),
    ] = None,
    name: Annotated[str, Option(help="A name to find the run by.", show_default=False)] = "",
    seed: Annotated[
        int,
        Option(min=0, max=2**64 - 1, help="For Python, NumPy and PyTorch, here and on devices."),
    ] = 0,
    out: Annotated[
        Path, Option(metavar="DIR", help="The model is saved as DIR/<run id>/model.npz.")
    ] = Path("fedjoule-runs"),
    wait: Annotated[str, Option(metavar="T", help="How long to wait for devices.")] = "60 s",
    start_with_present: Annotated[
        bool, Option("--start-with-present", help="After the wait, start with those that came.")
    ] = False,
    quorum: Annotated[float, Option(help="The share of its devices that a round needs.")] = 0.5,
    patience: Annotated[
        str | None,
        Option(
            metavar="T", help="How long past its plan a round with a quorum waits for the rest."
        ),
    ] = None,
    require_measured: RequireMeasuredOption = False,
    open_loop: Annotated[bool, Option("--open-loop", help="Keep the first plan.")] = False,
    resume: Annotated[
        bool, Option("--resume", help="Go on with the latest run, or the one that --name gives.")
    ] = False,
    verbose: Annotated[bool, Option("--verbose", help="Show Flower's own log.")] = False,
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: JsonOption = False,
    strict: StrictOption = False,
) -> None:
    """Train a Flower app on the connected devices, by the scenario's deadline.

    A resumed run keeps the scenario and the settings that it was started with.

    \b
    Examples:
      fedjoule run app --scenario scenario.toml --insecure
      fedjoule run app --scenario scenario.toml --orchestrator lab:9400 --certs certs --json
      fedjoule run app --scenario scenario.toml --target 89% --insecure
      fedjoule run app --resume --orchestrator lab:9400 --certs certs
    """
    from fedjoule._command_line import stop_like_ctrl_c
    from fedjoule._model import with_option
    from fedjoule._units import seconds_of
    from fedjoule_cli._processes.training import train_in_view
    from fedjoule_compat._flower import FlowerApp, parse_config
    from fedjoule_runner._training import RunOptions, new_run_request, resume_request

    endpoint = endpoint_of(orchestrator, certs, insecure)
    flower_app, wait_seconds = FlowerApp(app), seconds_of(wait, "--wait")
    if resume:
        request = resume_request(flower_app, name, wait_seconds)
    elif scenario is None:
        raise InputError("give --scenario FILE. `fedjoule probe` writes one for your devices.")
    else:
        options = RunOptions(
            name=name,
            policy=policy,
            run_config=parse_config(run_config or (), "--run-config"),
            seed=seed,
            wait_seconds=wait_seconds,
            start_with_present=start_with_present,
            quorum=quorum,
            patience_seconds=None if patience is None else seconds_of(patience, "--patience"),
            require_measured=require_measured,
            open_loop=open_loop,
        )
        job = read_scenario(scenario, devices, deadline, target)
        job = with_option(job, "compression", compression, "--compression")
        request = new_run_request(flower_app, job, options)
    stop_like_ctrl_c()
    level = logging.INFO if verbose else logging.WARNING
    try:
        result, shown = train_in_view(
            flower_app, request, endpoint, out, flower_log_level=level, can_resume=True
        )
    except KeyboardInterrupt as stop:
        end = stop if isinstance(stop, RunInterrupted) else RunInterrupted(None, can_resume=False)
        stderr.print(str(end))
        if as_json:
            print_json({"error": "interrupted", "message": str(end), "model_path": end.model_path})
        raise
    print_outcome(result, shown, as_json, strict)
