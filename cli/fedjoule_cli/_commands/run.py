"""fedjoule run"""

import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fedjoule import InputError, Scenario
from fedjoule._console import stderr
from fedjoule._errors import RunInterrupted
from fedjoule._text import named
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

if TYPE_CHECKING:
    from fedjoule_compat._flower import FlowerApp
    from fedjoule_proto._channels import Endpoint
    from fedjoule_runner._training import RunOptions


def command(
    app: Annotated[Path, Argument(help="The Flower app's folder.")],
    scenario: Annotated[
        Path | None,
        Option(metavar="FILE", help="The job, the channel and the devices. Or --deadline."),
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
    queue: Annotated[
        bool, Option("--queue", help="If other runs have its devices, wait for its turn.")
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
    """Train a Flower app on the connected devices, by a deadline.

    With no scenario, it takes the app's own rounds, and learns speeds and sizes as it goes.
    It then uses the devices that other runs leave free, or with --queue all of them.
    A resumed run keeps the scenario and the settings that it was started with.

    \b
    Examples:
      fedjoule run app --deadline "10 min" --insecure
      fedjoule run app --scenario scenario.toml --insecure
      fedjoule run app --scenario scenario.toml --orchestrator lab:9400 --certs certs --json
      fedjoule run app --scenario scenario.toml --target 89% --insecure
      fedjoule run app --scenario scenario.toml --name nightly --queue --insecure
      fedjoule run app --resume --orchestrator lab:9400 --certs certs
    """
    from fedjoule._command_line import stop_like_ctrl_c
    from fedjoule._model import with_option
    from fedjoule._units import seconds_of
    from fedjoule_cli._processes.training import train_in_view
    from fedjoule_compat._flower import FlowerApp, parse_config
    from fedjoule_runner._training import (
        RunOptions,
        following_run_config,
        new_run_request,
        resume_request,
    )

    endpoint = endpoint_of(orchestrator, certs, insecure)
    flower_app, wait_seconds = FlowerApp(app), seconds_of(wait, "--wait")
    if resume:
        request = resume_request(flower_app, name, wait_seconds, queues=queue)
    else:
        options = RunOptions(
            name=name,
            policy=policy,
            run_config=parse_config(run_config or (), "--run-config"),
            seed=seed,
            wait_seconds=wait_seconds,
            start_with_present=start_with_present,
            queues=queue,
            quorum=quorum,
            patience_seconds=None if patience is None else seconds_of(patience, "--patience"),
            require_measured=require_measured,
            open_loop=open_loop,
        )
        if scenario is None:
            job, options = _guess(flower_app, endpoint, options, devices, deadline)
            job = with_option(job, "target_accuracy", target, "--target")
        else:
            job = read_scenario(scenario, devices, deadline, target)
            job = following_run_config(job, options.run_config)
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


def _guess(
    app: "FlowerApp",
    endpoint: "Endpoint",
    options: "RunOptions",
    devices: Path | None,
    deadline: str | None,
) -> tuple[Scenario, "RunOptions"]:
    from fedjoule._units import seconds_of
    from fedjoule_runner._probe import gather_devices, guess_scenario

    if deadline is None:
        raise InputError(
            'give --deadline, such as "10 min", or --scenario FILE. `fedjoule probe` writes a '
            "scenario for your devices."
        )
    if devices is not None:
        raise InputError("--devices replaces a scenario's devices, so give --scenario too.")
    if deadline.strip().endswith("x"):
        raise InputError(f"--deadline {deadline!r} needs a scenario. Without one, give a time.")
    if not (seconds := seconds_of(deadline, "--deadline")):
        raise InputError("--deadline: give a time above zero.")
    app.run_config(options.run_config)
    reports = gather_devices(app, endpoint, None, options.wait_seconds, with_busy=options.queues)
    scenario, are_rounds_known = guess_scenario(app, options.run_config, reports, seconds)
    stderr.print(f"no scenario: training on {named(scenario.devices.ids)}", soft_wrap=True)
    options = replace(options, is_scenario_guessed=True, are_rounds_unknown=not are_rounds_known)
    return scenario, options
