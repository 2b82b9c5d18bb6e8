"""fedjoule demo"""

import os
import signal
import tempfile
from contextlib import ExitStack, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from fedjoule import RunResult
from fedjoule._console import stderr
from fedjoule_cli._options.scenario import TargetOption, read_scenario
from fedjoule_cli._terminal.output import JsonOption
from fedjoule_cli._views.result import StrictOption, print_outcome

# Each device is two processes, of about 130 MB together.
_MOST_DEVICES = 50
_WAIT_SECONDS_EACH = 10


class Fleet(StrEnum):
    SMALL = "small"
    LAB = "lab"


# The policy, the devices and the rounds.
_DEFAULTS = {Fleet.SMALL: ("joint-tdma", 3, 12), Fleet.LAB: ("balanced", 8, 100)}


def command(
    fleet: Annotated[
        Fleet, Option(help="lab: Pis and Jetsons train to 89%, flat out and then under the policy.")
    ] = Fleet.SMALL,
    policy: Annotated[
        str | None, Option(help="See `fedjoule policies`.  [default: joint-tdma; lab: balanced]")
    ] = None,
    devices: Annotated[
        int | None,
        Option(min=1, max=_MOST_DEVICES, help="How many to emulate: 3, or 8 in the lab."),
    ] = None,
    rounds: Annotated[
        int | None, Option(min=1, help="12, with 1.5 s for each. In the lab, at most 100.")
    ] = None,
    target: TargetOption = None,
    metrics: Annotated[
        str, Option(metavar="HOST:PORT", help="For /metrics and the page. Port 0 picks one.")
    ] = "127.0.0.1:0",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the app, the ledger and the model here.")
    ] = None,
    stay: Annotated[
        bool, Option("--stay", help="Keep the page up after the run, until Ctrl-C.")
    ] = False,
    as_json: JsonOption = False,
    strict: StrictOption = False,
) -> None:
    """Train on handwritten digits, with an orchestrator and emulated devices on this machine.

    \b
    Examples:
      fedjoule demo
      fedjoule demo --fleet lab
      fedjoule demo --policy min-delay-tdma --json
      fedjoule demo --devices 10 --out demo --stay
    """
    # Spinning BLAS threads would take the cores from the emulated devices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from fedjoule._command_line import stop_like_ctrl_c
    from fedjoule._extensions import POLICY_GROUP, load_plugin
    from fedjoule_cli._processes.local_fleet import LocalFleet
    from fedjoule_cli._starter import write_starter
    from fedjoule_cli._starter.app.digits.data import digits_file
    from fedjoule_cli._starter.lab import write_lab

    usual = _DEFAULTS[fleet]
    policy, devices, rounds = policy or usual[0], devices or usual[1], rounds or usual[2]
    digits_file()
    load_plugin(POLICY_GROUP, policy)
    stop_like_ctrl_c()
    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fedjoule-")))
        project = _free_folder(folder)
        write = write_lab if fleet is Fleet.LAB else write_starter
        app_path, scenario_path = write(project, devices, rounds)
        scenario = read_scenario(scenario_path, None, None, target)
        local = stack.enter_context(LocalFleet(folder, metrics))
        for device_id in scenario.devices.ids:
            local.start_agent(device_id, app_path, scenario_path)
        stderr.print(
            f"orchestrator: {local.endpoint.address}\n"
            f"live page:    http://{local.metrics}/\n"
            f"metrics:      http://{local.metrics}/metrics"
        )

        from fedjoule_cli._processes.training import train_in_view
        from fedjoule_compat._flower import FlowerApp
        from fedjoule_runner._training import RunOptions, new_run_request

        app = FlowerApp(app_path)
        wait_seconds = 60 + _WAIT_SECONDS_EACH * devices

        def train(name: str, policy: str) -> tuple[RunResult, set[str]]:
            options = RunOptions(name=name, policy=policy, wait_seconds=wait_seconds)
            return train_in_view(app, new_run_request(app, scenario, options), local.endpoint, out)

        if fleet is Fleet.LAB:
            from fedjoule_cli._views.lab import print_lab

            flat_out, planned = train("flat-out", "governor")[0], train(policy, policy)[0]
            print_lab(scenario, flat_out, planned, as_json, strict)
        else:
            print_outcome(*train("demo", policy), as_json, strict)
        if stay:
            print(end="", flush=True)
            stderr.print(f"The page stays up at http://{local.metrics}/ until Ctrl-C.")
            with suppress(KeyboardInterrupt):
                signal.pause()


def _free_folder(folder: Path) -> Path:
    """A second demo adds its run to the ledger, and leaves the first one's files as they are."""
    candidates = (folder / f"demo-{number}" if number > 1 else folder for number in range(1, 10**6))
    return next(
        path
        for path in candidates
        if not (os.path.lexists(path / "scenario.toml") or os.path.lexists(path / "app"))
    )
