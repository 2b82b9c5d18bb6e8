"""Find the cells from the access points that devices report, and give each its channel."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fedjoule._model import NO_CHANNEL, Channel
from fedjoule._text import named
from fedjoule_proto._wire import CHANNEL_SPECS, access_point_of
from fedjoule_proto.v1.operator_pb2 import DeviceReport
from fedjoule_runner._probe.device import ProbedDevice

_BSSID = re.compile(r"([0-9a-f]{2}:){5}[0-9a-f]{2}")


@dataclass(frozen=True)
class Network:
    devices: list[ProbedDevice]
    channel: Channel
    cells: dict[str, Channel]
    # As `write_scenario` takes them.
    notes: dict[str, str]
    warnings: list[str]

    def channel_of(self, device: ProbedDevice) -> Channel:
        return self.cells.get(device.cell, self.channel)


def find_network(
    reports: Sequence[DeviceReport], usual: Channel, usual_notes: Mapping[str, str]
) -> Network:
    """Each cell has the `usual` channel, unless its devices know their own.

    A single access point needs no name, and is the cell of `[channel]`.
    """
    points = {access_point_of(report.link) for report in reports} - {""}
    is_one = len(points) == 1 and not any(report.specs.cell for report in reports)
    devices = [
        ProbedDevice(r, "" if is_one else _cell_name(access_point_of(r.link))) for r in reports
    ]
    cells, notes = {}, {}
    for name in dict.fromkeys(device.cell for device in devices if device.cell):
        members = [r for r, device in zip(reports, devices, strict=True) if device.cell == name]
        cells[name] = reported_channel(members) or usual
        for place, note in usual_notes.items():
            key = place.removeprefix("channel.")
            notes[f"cells.{name}.{key}"] = note if cells[name] is usual else "reported"
    unplaced = [r.id for r, d in zip(reports, devices, strict=True) if not (d.cell or d.is_wired)]
    warnings = []
    if unplaced and any(map(_BSSID.fullmatch, points)) and cells:
        warnings.append(
            f"{named(unplaced)}: no access point is reported, so the cell of [channel] is assumed. "
            "Give each the `cell` that it is in"
        )
    if not unplaced:
        return Network(devices, NO_CHANNEL, cells, notes, warnings)
    return Network(devices, usual, cells, {**usual_notes, **notes}, warnings)


def reported_channel(reports: Sequence[DeviceReport]) -> Channel | None:
    """As the first device that knows it says."""
    for report in reports:
        told: dict[str, Any] = {name: getattr(report.specs, name) for name in CHANNEL_SPECS}
        if all(value > 0 for value in told.values()):
            return replace(NO_CHANNEL, **told)
    return None


def _cell_name(access_point: str) -> str:
    """The same in every scenario, and for a BSSID a key that needs no quotes."""
    is_bssid = _BSSID.fullmatch(access_point)
    return f"ap-{access_point.replace(':', '-')}" if is_bssid else access_point
