"""fedjoule status"""

import math
from typing import Any

from fedjoule._console import stdout
from fedjoule_cli._options.connection import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    OrchestratorOption,
    endpoint_of,
)
from fedjoule_cli._terminal.output import JsonOption, print_json

_TIMEOUT_SECONDS = 10.0


def command(
    orchestrator: OrchestratorOption = DEFAULT_ADDRESS,
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    as_json: JsonOption = False,
) -> None:
    """Show the devices, the policy, and the runs in progress and queued, or else the latest.

    \b
    Examples:
      fedjoule status --insecure
      fedjoule status --orchestrator lab:9400 --certs certs --json
    """
    from fedjoule_cli._views.queue import run_report
    from fedjoule_proto._wire import describe_app, optional
    from fedjoule_proto.v1.operator_pb2 import StatusRequest

    endpoint = endpoint_of(orchestrator, certs, insecure)
    request = StatusRequest(identifies_apps=True)
    status = endpoint.ask(lambda stub: stub.GetStatus(request, _TIMEOUT_SECONDS))
    of_run = ("run_id", "run_state", "rounds", "elapsed_seconds", "deadline_seconds")
    report = {
        "policy": status.policy,
        "rounds_completed": status.rounds_completed,
        **{name: getattr(status, name) if status.run_id else None for name in of_run},
        "default_policy": status.default_policy or status.policy,
        "runs": list(map(run_report, status.runs)),
        "devices": [
            {
                "id": device.id,
                "connected": device.connected,
                "gain": optional(device, "gain"),
                **_link_report(device.link),
                "energy_source": device.energy_source or None,
                "app": describe_app(device.app) if device.app.ByteSize() else None,
                "accepts_apps": device.accepts_apps if device.connected else None,
                "run_id": device.run_id or None,
            }
            for device in status.devices
        ],
    }
    if as_json:
        print_json(report)
    else:
        _print_report(report)


def _link_report(link: Any) -> dict[str, Any]:
    from fedjoule_proto._wire import access_point_of

    access_point, speed_bps = access_point_of(link) or None, link.wire_speed_bps
    return {
        "link": "wired" if link.wired else access_point and "radio",
        "access_point": access_point,
        "wire_speed_bps": speed_bps if 0 < speed_bps < math.inf else None,
    }


def _describe_link(device: dict[str, Any]) -> str:
    from fedjoule._units import format_quantity

    if speed_bps := device["wire_speed_bps"]:
        return f"wired, {format_quantity(speed_bps, 'rate')}"
    return str(device["access_point"] or device["link"] or "")


def _print_report(report: dict[str, Any]) -> None:
    from rich.box import SIMPLE_HEAD
    from rich.table import Table

    from fedjoule._units import format_quantity
    from fedjoule_cli._views.queue import print_live_runs

    runs = report["runs"]
    is_shared = len(runs) > 1 or any(run["state"] != "running" for run in runs)
    stdout.print(f"Policy: {report['default_policy' if is_shared else 'policy']}")
    if is_shared:
        print_live_runs(runs)
    elif report["run_id"]:
        stdout.print(
            "Run {run_id}: {run_state}, {rounds_completed} of {rounds} rounds, "
            "{elapsed_seconds:.1f} s of {deadline_seconds:.1f} s".format_map(report)
        )
    if not report["devices"]:
        stdout.print("No device has connected.")
        return
    has_links = any(device["link"] for device in report["devices"])
    table = Table(
        "device", "connected", *["link"] * has_links, "gain", "energy", "app", box=SIMPLE_HEAD
    )
    names = {run["run_id"]: run["name"] or run["run_id"] for run in runs}
    if is_shared:
        table.add_column("run", overflow="fold")
    for device in report["devices"]:
        table.add_row(
            device["id"],
            "yes" if device["connected"] else "no",
            *[_describe_link(device)] * has_links,
            "" if device["gain"] is None else format_quantity(device["gain"], "gain"),
            device["energy_source"],
            ", ".join(filter(None, (device["app"], device["accepts_apps"] and "accepts apps"))),
            *[names.get(device["run_id"], "")] * is_shared,
        )
    stdout.print(table)
