"""A scenario for a run that was given none, from what the devices report. Rounds correct it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fedjoule import Fleet, Scenario
from fedjoule_compat._flower import FlowerApp
from fedjoule_proto.v1.operator_pb2 import DeviceReport
from fedjoule_runner._probe.job import find_job, read_channel
from fedjoule_runner._probe.network import find_network, reported_channel

# Training of unknown length is taken to fill this share of a round at top speed. A guess that is
# too low costs little, since a device that overruns its plan goes to top speed.
_BUSY_SHARE = 0.3


class Guess(NamedTuple):
    scenario: Scenario
    are_rounds_known: bool


def guess_scenario(
    app: FlowerApp,
    run_config: Mapping[str, Any],
    reports: Sequence[DeviceReport],
    deadline_seconds: float,
) -> Guess:
    rounds, local_steps, keys = find_job(app, run_config)
    in_no_cell = [report for report in reports if not report.specs.cell]
    network = find_network(reports, reported_channel(in_no_cell) or read_channel(None, None)[0], {})
    devices = network.devices
    for device in devices:
        # This changes only what the device has not reported.
        device.fit_work(
            None, local_steps, _BUSY_SHARE * deadline_seconds / (rounds or 1), "assumed"
        )
    scenario = Scenario(
        rounds=rounds or 1,
        local_steps=local_steps,
        deadline_seconds=deadline_seconds,
        channel=network.channel,
        cells=network.cells,
        devices=Fleet.from_devices([device.entry for device in devices]),
        app=keys,
        objective="total",
    )
    return Guess(scenario, rounds is not None)
