"""fedjoule demo"""

import os
import signal
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from fedjoule._console import stderr
from fedjoule_cli._options.scenario import TargetOption, read_scenario
from fedjoule_cli._terminal.output import JsonOption
from fedjoule_cli._views.result import StrictOption, print_outcome

# Each device is two processes, of about 130 MB together.
_MOST_DEVICES = 50
_WAIT_SECONDS_EACH = 10


def command(
    policy: Annotated[str, Option(help="See `fedjoule policies`.")] = "joint-tdma",
    devices: Annotated[int, Option(min=1, max=_MOST_DEVICES, help="How many to emulate.")] = 3,
    rounds: Annotated[int, Option(min=1, help="The deadline allows 1.5 s for each.")] = 12,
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

    digits_file()
    load_plugin(POLICY_GROUP, policy)
    stop_like_ctrl_c()
    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fedjoule-")))
        project = _free_folder(folder)
        write_starter(project, devices, rounds)
        scenario = read_scenario(project / "scenario.toml", None, None, target)
        fleet = stack.enter_context(LocalFleet(folder, metrics))
        for device_id in scenario.devices.ids:
            fleet.start_agent(device_id, project / "app", project / "scenario.toml")
        stderr.print(
            f"orchestrator: {fleet.endpoint.address}\n"
            f"live page:    http://{fleet.metrics}/\n"
            f"metrics:      http://{fleet.metrics}/metrics"
        )

        from fedjoule_cli._processes.training import train_in_view
        from fedjoule_compat._flower import FlowerApp
        from fedjoule_runner._training import RunOptions, new_run_request

        app = FlowerApp(project / "app")
        options = RunOptions(
            name="demo", policy=policy, wait_seconds=60 + _WAIT_SECONDS_EACH * devices
        )
        request = new_run_request(app, scenario, options)
        print_outcome(*train_in_view(app, request, fleet.endpoint, out), as_json, strict)
        if stay:
            print(end="", flush=True)
            stderr.print(f"The page stays up at http://{fleet.metrics}/ until Ctrl-C.")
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
