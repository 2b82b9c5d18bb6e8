"""fedjoule testbed"""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fedjoule import InputError
from fedjoule._console import stderr, stdout
from fedjoule_cli._options.run import RunConfigOption
from fedjoule_cli._terminal.output import JsonOption, print_json
from fedjoule_cli._views.result import StrictOption, print_outcome

command = typer.Typer(rich_markup_mode=None, subcommand_metavar="[partition | heal]")

# Each device is two processes, of about 130 MB together.
_MOST_DEVICES = 50
_WAIT_SECONDS_EACH = 10

_PidOption = Annotated[int | None, Option(help="Which testbed, if several are running.")]


@command.callback(invoke_without_command=True)
def start(
    context: typer.Context,
    app: Annotated[
        Path | None, Option(metavar="DIR", help="Your Flower app. By default the demo's.")
    ] = None,
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="Its job, channel and devices.")
    ] = None,
    devices: Annotated[
        int | None, Option(min=1, max=_MOST_DEVICES, help="For the demo's app. By default 3.")
    ] = None,
    rounds: Annotated[int | None, Option(min=1, help="For the demo's app. By default 12.")] = None,
    rate: Annotated[
        list[str] | None,
        Option(metavar="[ID=]RATE", help="Uplink. By default the scenario's at full power."),
    ] = None,
    down_rate: Annotated[
        list[str] | None, Option(metavar="[ID=]RATE", help="Downlink. By default unlimited.")
    ] = None,
    loss: Annotated[
        list[str] | None, Option(metavar="[ID=]SHARE", help="Packets lost, each way.")
    ] = None,
    delay: Annotated[
        list[str] | None, Option(metavar="[ID=]T", help="Each way. Needs netem or wirefilter.")
    ] = None,
    policy: Annotated[str, Option(help="See `fedjoule policies`.")] = "joint-tdma",
    run_config: RunConfigOption = None,
    quorum: Annotated[
        float, Option(min=0, max=1, help="The share of its devices that a round needs.")
    ] = 0.5,
    open_loop: Annotated[bool, Option("--open-loop", help="Keep the first plan.")] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the ledger, the logs and the model here.")
    ] = None,
    as_json: JsonOption = False,
    strict: StrictOption = False,
) -> None:
    """Train across shaped links, with each emulated device in a network namespace. Needs root.

    The host's network is not touched, and cannot be reached from inside.

    \b
    Examples:
      fedjoule testbed --loss 2% --rate far=10Mbit/s
      fedjoule testbed --app app --scenario scenario.toml --out trial
      fedjoule testbed partition far      (from another terminal)
      fedjoule testbed heal far
    """
    if context.invoked_subcommand:
        return
    if (app is None) != (scenario is None):
        raise InputError("give both --app and --scenario, or neither for the demo's.")
    if app and (devices or rounds):
        raise InputError("--devices and --rounds are for the demo's app. Yours are in --scenario.")
    # Spinning BLAS threads would take the cores from the emulated devices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import fedjoule
    from fedjoule._command_line import stop_like_ctrl_c
    from fedjoule._extensions import POLICY_GROUP, load_plugin
    from fedjoule_cli._starter import write_starter
    from fedjoule_cli._starter.app.digits.data import digits_file
    from fedjoule_cli._testbed.control import scratch_folder, taking_orders
    from fedjoule_cli._testbed.namespace import require_support
    from fedjoule_cli._testbed.network import HUB_ADDRESS, Network
    from fedjoule_cli._testbed.shapes import link_shapes

    require_support()
    stop_like_ctrl_c()
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder())
        if app is None or scenario is None:
            digits_file()
            app, scenario = write_starter(scratch, devices or 3, rounds)
        job = fedjoule.load_scenario(scenario)
        if len(job.devices) > _MOST_DEVICES:
            raise InputError(
                f"{scenario} has {len(job.devices):,} devices; a testbed takes {_MOST_DEVICES}."
            )
        shapes = link_shapes(job, rate or (), down_rate or (), loss or (), delay or ())
        network = stack.enter_context(Network(shapes))
        # Before gRPC or the user's code is loaded: a thread stays in the namespace it began in.
        network.hub.enter()
        stack.enter_context(taking_orders(scratch, network))

        from fedjoule_cli._processes.local_fleet import LocalFleet
        from fedjoule_cli._processes.training import train_in_view
        from fedjoule_compat._flower import FlowerApp, parse_config
        from fedjoule_runner._training import RunOptions, new_run_request

        load_plugin(POLICY_GROUP, policy)
        flower_app = FlowerApp(app)
        options = RunOptions(
            name="testbed",
            policy=policy,
            run_config=parse_config(run_config or (), "--run-config"),
            wait_seconds=60 + _WAIT_SECONDS_EACH * len(shapes),
            quorum=quorum,
            open_loop=open_loop,
        )
        request = new_run_request(flower_app, job, options)
        fleet = LocalFleet(out or scratch, "127.0.0.1:9401", f"{HUB_ADDRESS}:9400")
        stack.enter_context(fleet)
        for id, shape in shapes.items():
            fleet.start_agent(id, app, scenario, prefix=network.namespace_of(id).prefix)
            stderr.print(f"link of {id!r}: {shape}", soft_wrap=True)
        stderr.print(
            f"metrics: nsenter --target {os.getpid()} --net curl http://{fleet.metrics}/metrics",
            soft_wrap=True,
        )
        fleet.wait_for_agents(options.wait_seconds)
        print_outcome(*train_in_view(flower_app, request, fleet.endpoint, out), as_json, strict)


@command.command()
def partition(
    ids: Annotated[list[str], Argument(metavar="ID...", help="The devices to cut off.")],
    pid: _PidOption = None,
    as_json: JsonOption = False,
) -> None:
    """Cut devices off from the running testbed.

    Every packet to and from them is dropped, and neither end is told.

    \b
    Examples:
      fedjoule testbed partition far
      fedjoule testbed partition near far --pid 4242
    """
    _order(pid, ids, True, as_json)


@command.command()
def heal(
    ids: Annotated[list[str] | None, Argument(metavar="[ID]...", help="By default all.")] = None,
    pid: _PidOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give partitioned devices their links back.

    \b
    Examples:
      fedjoule testbed heal far
      fedjoule testbed heal --json
    """
    _order(pid, ids or [], False, as_json)


def _order(pid: int | None, ids: list[str], partitioned: bool, as_json: bool) -> None:
    from fedjoule_cli._testbed.control import order
    from fedjoule_cli._testbed.namespace import require_support

    require_support()
    links = order(pid, ids, partitioned=partitioned)
    if as_json:
        print_json({"links": links})
    else:
        cut = ", ".join(link["id"] for link in links if link["partitioned"])
        stdout.print(f"Partitioned: {cut}" if cut else "No device is partitioned.", soft_wrap=True)
