"""fedjoule-agent run"""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fedjoule import InputError
from fedjoule._command_line import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    LogFormat,
    LogFormatOption,
    OrchestratorOption,
    start_logging,
)
from fedjoule._notices import print_warning
from fedjoule_agent._commands.options import AcceptAppsOption, PythonOption

if TYPE_CHECKING:
    from fedjoule_agent._trainers import AppEnvironment
    from fedjoule_proto._channels import Endpoint


def command(
    device_id: Annotated[str, Option("--id", help="This device's id in scenarios.")],
    app: Annotated[
        Path | None, Option(metavar="DIR", help="The Flower app, as installed here.")
    ] = None,
    accept_apps: AcceptAppsOption = False,
    python: PythonOption = None,
    socket: Annotated[
        Path | None,
        Option(metavar="PATH", help="Leave the app to a Flower SuperNode, whose mod calls here."),
    ] = None,
    orchestrator: OrchestratorOption = DEFAULT_ADDRESS,
    node_config: Annotated[
        list[str] | None, Option(help="As Flower's: 'partition-id=0 num-partitions=3'.")
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="The agent's configuration: drivers, user.")
    ] = None,
    sysfs: Annotated[Path | None, Option(metavar="ROOT", help="In place of /sys.")] = None,
    emulate: Annotated[
        Path | None,
        Option(metavar="SCENARIO", help="Be this scenario's device, and touch no hardware."),
    ] = None,
    emulate_actual: Annotated[
        Path | None,
        Option(metavar="SCENARIO", help="Behave as in this scenario, and report as in the other."),
    ] = None,
    emulate_trace: Annotated[
        Path | None, Option(metavar="CSV", help="Follow this trace's gains and slowdowns.")
    ] = None,
    log_format: LogFormatOption = LogFormat.TEXT,
    certs: CertsOption = None,
    insecure: InsecureOption = False,
) -> None:
    """Connect this device to an orchestrator, and train when it asks.

    \b
    Examples:
      fedjoule-agent run --id near --app app --emulate scenario.toml --insecure
      fedjoule-agent run --id pi-1 --app app --orchestrator lab:9400 --certs certs --config pi.toml
      fedjoule-agent run --id pi-1 --accept-apps --orchestrator lab:9400 --certs certs
      fedjoule-agent run --id pi-1 --socket agent.sock --orchestrator lab:9400 --certs certs
    """
    from fedjoule._command_line import run_until_signalled, stop_like_ctrl_c
    from fedjoule._inputs import clean_ids
    from fedjoule_agent._config import load_config
    from fedjoule_agent._hardware import Hardware, open_hardware
    from fedjoule_agent._hardware.emulated import EmulatedHardware, load_emulation
    from fedjoule_agent._runtime import (
        Agent,
        StreamTransport,
        SuperLinkTransport,
        Transport,
        accept_apps_in,
        controls_of,
    )
    from fedjoule_agent._state import find_sysfs, state_dir, user_state_dir
    from fedjoule_agent._trainers import AppEnvironment, ModTrainer, Worker
    from fedjoule_proto._channels import read_endpoint

    start_logging(log_format)
    device_id = clean_ids([device_id])[0]
    endpoint = read_endpoint(orchestrator, certs, insecure, device_id)
    if emulate is not None and (config or sysfs):
        raise InputError("--emulate uses no hardware, so leave out --config and --sysfs.")
    accept_apps = accept_apps or load_config(config).accepts_apps
    _check_app_options(app, accept_apps, socket, node_config, python)
    stop_like_ctrl_c()
    hardware: Hardware
    if emulate is None:
        if emulate_actual or emulate_trace:
            raise InputError("--emulate-actual and --emulate-trace need --emulate.")
        host, partition = endpoint.address.host, None
        hardware = open_hardware(config, app, sysfs, orchestrator_host=host)
        state = state_dir(load_config(config), find_sysfs(sysfs))
    else:
        emulation, partition = load_emulation(emulate, device_id, emulate_actual, emulate_trace)
        hardware, state = EmulatedHardware(emulation), user_state_dir() / "emulated"
    with closing(hardware):
        controls, user = controls_of(hardware), hardware.training_user
        transport: Transport
        apps = None
        if socket is not None:
            transport = SuperLinkTransport(ModTrainer(device_id, socket, partition, user), controls)
        else:
            python = python or load_config(config).python
            environment = AppEnvironment(user, python, single_threaded=emulate is not None)
            worker_for = partial(
                Worker,
                environment=environment,
                node_config=node_config or (),
                default_node_config=partition,
            )
            if accept_apps:
                apps = accept_apps_in(state / "apps", environment, worker_for, app, controls)
                _warn_of_trust(endpoint, environment)
                transport = StreamTransport(apps.trainer)
            else:
                assert app is not None
                transport = StreamTransport(worker_for(app))
        agent = Agent(device_id, endpoint, controls, transport, state, apps)
        run_until_signalled(agent.serve())


def _check_app_options(
    app: Path | None,
    accept_apps: bool,
    socket: Path | None,
    node_config: list[str] | None,
    python: Path | None,
) -> None:
    from fedjoule_compat._identity import identify_app

    if app is not None:
        identify_app(app)
    elif socket is None and not accept_apps:
        raise InputError(
            "give --app DIR, or --accept-apps to run the app that each run sends, or "
            "--socket PATH to stand beside a Flower SuperNode."
        )
    for given, advice in (
        (node_config, "give it the --node-config"),
        (python, "leave out --python"),
        (accept_apps, "leave out --accept-apps, and accept_apps in the configuration"),
    ):
        if socket is not None and given:
            raise InputError(f"with --socket the SuperNode runs the app, so {advice}.")


def _warn_of_trust(endpoint: "Endpoint", environment: "AppEnvironment") -> None:
    if endpoint.certs is None:
        print_warning(
            "--accept-apps with --insecure: anyone who can reach the orchestrator, or pose as it, "
            "can run code on this device. Use --certs."
        )
    if environment.is_root:
        print_warning(
            "--accept-apps: the apps that are sent will run as root. Name a training_user in the "
            "agent's configuration, as `fedjoule-agent install` does."
        )
