"""Conversion between the core's records and protocol messages."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, Any, TypeAlias

from google.protobuf.message import Message

from fedjoule._control import Assignment, ComputeStep, Work
from fedjoule._errors import InputError
from fedjoule._model import (
    COLUMNS,
    KNOBS,
    NO_KNOBS,
    NO_RADIO,
    Device,
    EnergyReport,
    Setting,
    has_knobs,
    knobs_of,
    point_at,
    without_knobs,
)
from fedjoule._text import sanitize_text
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import AppIdentity, ConfigValue

if TYPE_CHECKING:
    from fedjoule_proto.v1.operator_pb2 import ExchangeHeader

Config: TypeAlias = dict[str, bool | int | float | str]

_ASSIGNMENT_SCALARS = tuple(
    field.name for field in pb.Assignment.DESCRIPTOR.fields if field.message_type is None
)
_OPTIONAL_SCALARS = tuple(
    name
    for name in _ASSIGNMENT_SCALARS
    if pb.Assignment.DESCRIPTOR.fields_by_name[name].has_presence
)
_OPTIONAL_WORK = ("most_steps", "stop_seconds", "whole_steps")
_STAND_IN_WATTS = 1e-9
# A smaller seed can be found by trying them all. A larger one is taken to be a secret.
SECRET_SEED = 2**48
# The fields of `Channel` that a device may report among its specs.
CHANNEL_SPECS = ("bandwidth_hertz", "noise_watts", "download_rate_bps")
_LONGEST_ACCESS_POINT = 100
# Stands for an app's fingerprint where Flower itself gives every device the run's app.
SUPERLINK_FINGERPRINT = "superlink"


class FailureCode(IntEnum):
    """The values of Flower's `ErrorCode` that we send."""

    REFUSED = 0
    APP_RAISED = 2
    NO_REPLY = 4
    DEVICE_GONE = 5
    APP_CRASHED = 8
    # Ours alone: the plan gave the device no work. The strategy gets no reply for it.
    SAT_OUT = 100
    # Ours alone. It tells a caller to push a message again, and reaches no app.
    NOT_STARTED = 101


def stable_id(name: str) -> int:
    """Flower's number for a device or a run: the same on every machine and in every run."""
    digest = hashlib.sha256(name.encode()).digest()
    # Flower keeps the lowest numbers for itself, and some of its records hold only 63 bits.
    return int.from_bytes(digest[:8]) >> 2 | 1 << 62


def is_training_type(message_type: str) -> bool:
    """Flower's types are a category, and perhaps an action after a dot."""
    return message_type.partition(".")[0] == "train"


def is_other_project(one: AppIdentity, other: AppIdentity) -> bool:
    """Whether two apps differ in name, and not only in their files."""
    names = {re.sub(r"[-_.]+", "-", app.name).lower() for app in (one, other)}
    return (
        len(names) > 1
        and one.fingerprint != other.fingerprint
        and SUPERLINK_FINGERPRINT not in (one.fingerprint, other.fingerprint)
    )


def access_point_of(link: pb.LinkLimits) -> str:
    """Fit to show, and to name a cell by. Empty for a device that names none."""
    return "" if link.wired else sanitize_text(link.access_point[:_LONGEST_ACCESS_POINT]).strip()


def describe_app(app: AppIdentity) -> str:
    return f"{app.name} {app.version} ({app.fingerprint})"


def is_round(header: "ExchangeHeader") -> bool:
    """Whether an exchange's messages train, and so are planned."""
    types = (message.envelope.message_type for message in header.messages)
    return header.role == header.BY_TYPE and any(map(is_training_type, types))


def optional(message: Message, field: str) -> Any:
    """An optional field's value, or None."""
    return getattr(message, field) if message.HasField(field) else None


def fields_of(message: Message) -> dict[str, Any]:
    return {field.name: getattr(message, field.name) for field in message.DESCRIPTOR.fields}


def config_to_wire(config: Mapping[str, Any]) -> dict[str, ConfigValue]:
    for key, value in config.items():
        if isinstance(value, int) and not -(2**63) <= value < 2**63:
            raise InputError(f"the run config's {key} is {value}, which does not fit in 64 bits.")
    fields = {bool: "boolean", int: "integer", float: "real", str: "text"}
    return {key: ConfigValue(**{fields[type(value)]: value}) for key, value in config.items()}


def config_from_wire(config: Mapping[str, ConfigValue]) -> Config:
    return {
        key: getattr(value, value.WhichOneof("value") or "text")
        for key, value in sorted(config.items())
    }


def specs_of(device: Device) -> dict[str, Any]:
    """The fields that a device has a value for."""
    specs = {name: value for name in COLUMNS if not math.isnan(value := getattr(device, name))}
    if device.link == "wired":
        specs = {name: value for name, value in specs.items() if name not in NO_RADIO}
        specs["link"] = "wired"
    elif device.cell:
        specs["cell"] = device.cell
    return specs | {"operating_points": device.operating_points}


def specs_to_wire(specs: Mapping[str, Any]) -> pb.DeviceSpecs:
    fields = dict(specs)
    if points := fields.pop("operating_points", ()):
        tables = {"operating_points": points}
        if has_knobs(points):
            tables = {"operating_points": without_knobs(points, KNOBS), "points_with_knobs": points}
        fields |= {name: [point._asdict() for point in table] for name, table in tables.items()}
    if link := fields.pop("link", None):
        fields["wired"] = link == "wired"
    return pb.DeviceSpecs(**fields)


def specs_from_wire(specs: pb.DeviceSpecs) -> dict[str, Any]:
    """The fields of `Device` that are set."""
    values = {name: getattr(specs, name) for name in COLUMNS if specs.HasField(name)}
    if specs.wired:
        values |= {**NO_RADIO, "link": "wired", "cell": ""}
    elif specs.HasField("cell"):
        values["cell"] = specs.cell
    if table := specs.points_with_knobs or specs.operating_points:
        values["operating_points"] = tuple(
            point_at(_setting(point), point.power_watts, point.samples_per_second)
            for point in table
        )
    return values


def _setting(message: pb.OperatingPoint | pb.ComputeStep) -> Setting:
    knobs = [getattr(message, name) if message.HasField(name) else None for name in KNOBS]
    return Setting(message.frequency_hertz, *knobs)


def assignment_to_wire(assignment: Assignment) -> pb.Assignment:
    scalars = {name: getattr(assignment, name) for name in _ASSIGNMENT_SCALARS}
    scalars["local_steps"] = math.ceil(assignment.local_steps)
    specs = specs_of(assignment.device)
    if assignment.device.link == "wired":
        # An agent that knows of no wires needs a radio. This one is held at the wire's rate.
        specs |= {"gain": 1.0, "max_power_watts": _STAND_IN_WATTS}
        scalars |= {
            "power_watts": _STAND_IN_WATTS,
            "noise_watts": _STAND_IN_WATTS / 1e6,
            "bandwidth_hertz": assignment.device.max_rate_bps,
        }
    message = pb.Assignment(device=specs_to_wire(specs), **scalars)
    for step in assignment.compute:
        knobs = {} if step.knobs == NO_KNOBS else knobs_of(step.setting)
        message.compute.add(frequency_hertz=step.frequency_hertz, seconds=step.seconds, **knobs)
    return message


def assignment_from_wire(message: pb.Assignment, device_id: str) -> Assignment:
    scalars = {name: getattr(message, name) for name in _ASSIGNMENT_SCALARS}
    scalars |= {name: None for name in _OPTIONAL_SCALARS if not message.HasField(name)}
    if message.device.wired:
        scalars |= {"power_watts": 0.0, "noise_watts": math.nan, "bandwidth_hertz": 0.0}
    return Assignment(
        device=Device(id=device_id, **specs_from_wire(message.device)),
        compute=tuple(ComputeStep.at(_setting(step), step.seconds) for step in message.compute),
        **scalars,
    )


def work_to_wire(work: Work) -> pb.Work:
    fields = work._asdict()
    config = fields.pop("config")
    return pb.Work(config_json=json.dumps(config) if config else "{}", **fields)


def work_from_wire(message: pb.Work) -> Work:
    fields = {name: getattr(message, name) for name in Work._fields if name != "config"}
    fields |= {name: None for name in _OPTIONAL_WORK if not message.HasField(name)}
    text = message.config_json
    return Work(config={} if text == "{}" else json.loads(text), **fields)


def energy_to_wire(report: EnergyReport, number: int, run_id: str, round: int) -> pb.EnergyReport:
    message = pb.EnergyReport(
        number=number,
        run_id=run_id,
        round=round,
        source=report.source,
        covers="cpu" if "gpu" in report.covers else report.covers,
        covers_with_gpu=report.covers if "gpu" in report.covers else "",
        coverage=report.coverage,
    )
    for phase, seconds in report.seconds.items():
        message.phases.add(
            phase=phase,
            seconds=seconds,
            joules=report.joules.get(phase),
            above_idle_joules=report.above_idle_joules.get(phase),
            unresolved=phase in report.unresolved,
        )
    return message
