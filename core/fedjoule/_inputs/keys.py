"""The numeric keys of all three formats. Loaders, writers and the JSON Schema read these tables."""

import math
from dataclasses import dataclass

import numpy as np

from fedjoule._errors import InputError
from fedjoule._inputs.faults import Faults, shown
from fedjoule._inputs.limits import MAX_ROUNDS
from fedjoule._types import Bools, Floats
from fedjoule._units.numerals import DecimalMark
from fedjoule._units.quantities import (
    Kind,
    Unit,
    format_quantity,
    missing_unit_message,
    read_quantity,
)

VERSION = 1
# In a column NaN means "not given". This means "given, and already reported as a fault".
FAULTY = -math.inf


@dataclass(frozen=True)
class Key:
    """`low` and `high` are far outside real hardware: they keep the model's arithmetic finite."""

    name: str
    field: str
    kind: Kind
    example: str
    meaning: str
    low: float
    high: float
    default: float | None = None
    is_whole: bool = False
    # Outside this range a number without a unit was probably not meant in SI units.
    bare_from: float = 0.0
    bare_below: float = math.inf

    def read(
        self, value: object, assumed: Unit | None = None, mark: DecimalMark = "point-first"
    ) -> float:
        number, has_unit = read_quantity(value, self.kind, assumed, mark)
        if not has_unit and self.needs_unit(number):
            raise InputError(missing_unit_message(number, self.kind))
        if complaint := self.complaint(number, value):
            raise InputError(complaint)
        return number

    def read_or_report(
        self, value: object, place: str, faults: Faults, mark: DecimalMark = "point-first"
    ) -> float:
        try:
            return self.read(value, mark=mark)
        except InputError as error:
            faults.add(place, str(error))
            return FAULTY

    def needs_unit(self, number: float) -> bool:
        if number < 0:
            return self.kind in ("gain", "power")
        return 0 < number < self.bare_from or self.bare_below <= number < math.inf

    def complaint(self, number: float, written: object) -> str | None:
        if self.low <= number <= self.high:
            if not self.is_whole or number.is_integer():
                return None
            need = "a whole number"
        elif math.isnan(number):
            need = "a number"
        elif number > self.high:
            need = f"at most {format_quantity(self.high, self.kind)}"
        elif number <= 0 < self.low < 1:
            need = "above zero"
        else:
            need = f"at least {format_quantity(self.low, self.kind)}"
        return f"must be {need}, not {shown(written)}. An example is {self.example}"

    def accepts(self, numbers: Floats, is_bare: Bools | bool) -> Bools:
        """Where `read` would succeed, for a whole column."""
        sound = (numbers >= self.low) & (numbers <= self.high)
        if self.is_whole:
            sound &= numbers == np.floor(numbers)
        if self.bare_from > 0 or self.bare_below < math.inf:
            sound &= ~(((numbers < self.bare_from) | (numbers >= self.bare_below)) & is_bare)
        return sound


def _table(*keys: Key) -> dict[str, Key]:
    return {key.name: key for key in keys}


# fmt: off
DEVICE = _table(
    Key("samples", "samples", "number", "1000",
        "Training samples on the device.", 1, 1e15),
    Key("update_size", "update_bits", "size", '"4.9 Mbit"',
        "The size of one model update.", 1, 1e16, bare_from=32),
    Key("distance", "distance_meters", "distance", '"100 m"',
        "Distance to the receiver, in place of gain.", 1e-3, 1e9),
    Key("gain", "gain", "gain", '"-90 dB"',
        "Power gain of the channel, in place of distance.", 1e-40, 100, bare_below=10),
    Key("max_power", "max_power_watts", "power", '"200 mW"',
        "The highest transmit power.", 1e-15, 1e5, bare_below=13),
    Key("min_power", "min_power_watts", "power", '"5 dBm"',
        "The lowest transmit power at which the link is safe.", 0, 1e5, default=0, bare_below=1),
    Key("flops_per_sample", "flops_per_sample", "flops", '"6 MFLOP"',
        "Work for one pass over one sample.", 1e-3, 1e21),
    Key("flops_per_cycle", "flops_per_cycle", "number", "16",
        "FLOPs in one CPU cycle.", 1e-9, 1e12),
    Key("max_frequency", "max_frequency_hertz", "frequency", '"2 GHz"',
        "The highest CPU frequency.", 1e-3, 1e13, bare_from=1e5),
    Key("capacitance", "capacitance", "number", "3e-31",
        "CPU watts above idle, divided by hertz cubed.", 1e-60, 1e6),
    Key("idle_power", "idle_power_watts", "power", '"2.7 W"',
        "The board's power at rest.", 0, 1e6, default=0),
    Key("circuit_power", "circuit_power_watts", "power", '"1.4 W"',
        "Power above idle while transmitting, besides the amplifier's.", 0, 1e6, default=0),
    Key("amplifier_efficiency", "amplifier_efficiency", "fraction", "0.25",
        "Radiated power over the amplifier's draw.", 1e-9, 1, default=1),
    Key("link_efficiency", "link_efficiency", "fraction", "0.6",
        "The share of Shannon's rate that the link reaches.", 1e-12, 1, default=1),
    Key("max_rate", "max_rate_bps", "rate", '"54 Mbit/s"',
        "The link's top rate, and a wired link's only one.", 1e-3, math.inf,
        default=math.inf, bare_from=1e3),
    Key("energy_budget", "energy_budget_joules", "energy", '"5 Wh"',
        "Energy that the device may spend in the run.", 0, math.inf, default=math.inf),
    Key("switch_time", "switch_seconds", "time", '"20 ms"',
        "The time that going from one operating point to another takes.", 0, 1e6, default=0),
)
POINT = _table(
    Key("frequency", "frequency_hertz", "frequency", '"1.5 GHz"',
        "The CPU frequency.", 1e-3, 1e13, bare_from=1e5),
    Key("power", "power_watts", "power", '"4.9 W"',
        "The whole board's power while it trains.", 1e-15, 1e6),
    Key("samples_per_second", "samples_per_second", "number", "5200",
        "Training speed.", 1e-9, 1e15),
)
# What a point may name besides.
KNOB = _table(
    Key("gpu_frequency", "gpu_frequency_hertz", "frequency", '"905 MHz"',
        "The GPU's frequency.", 1e-3, 1e13, bare_from=1e5),
    Key("memory_frequency", "memory_frequency_hertz", "frequency", '"1333 MHz"',
        "The memory's frequency.", 1e-3, 1e13, bare_from=1e5),
    Key("cores", "cores", "number", "4",
        "The CPU cores that are online.", 1, 1e6, is_whole=True),
    Key("power_limit", "power_limit_watts", "power", '"150 W"',
        "The power limit of each GPU.", 1e-3, 1e6),
)
TRAINING = _table(
    Key("rounds", "rounds", "number", "20",
        "Rounds in the run.", 1, MAX_ROUNDS, is_whole=True),
    Key("local_steps", "local_steps", "number", "25",
        "Passes over a device's samples in each round.", 1, 1e9, is_whole=True),
    Key("deadline", "deadline_seconds", "time", '"166 s" or "1.5x"',
        'Time for the whole run; "1.5x" is 1.5 times the shortest TDMA run.', 1e-9, 1e24),
    Key("target_accuracy", "target_accuracy", "fraction", '"89%"',
        "The run ends at this accuracy; rounds is then the most that may run.", 1e-9, 1),
    Key("coding_rate", "coding_rate_bps", "rate", '"30 MB/s"',
        "How fast a device compresses, until a run has measured it.", 1e-3, 1e18, bare_from=1e3),
)
CHANNEL = _table(
    Key("bandwidth", "bandwidth_hertz", "frequency", '"2 MHz"',
        "The width of the shared band.", 1e-3, 1e15, bare_from=1e3),
    Key("noise", "noise_watts", "power", '"-100 dBm"',
        "Noise power over the whole band.", 1e-30, 1e3, bare_below=10),
    Key("reference_gain", "reference_gain", "gain", '"-30 dB"',
        "The gain at 1 m. Needed with distances.", 1e-30, 100, bare_below=10),
    Key("path_loss_exponent", "path_loss_exponent", "number", "3",
        "How fast the gain falls with distance. Needed with distances.", 0, 10),
    Key("download_rate", "download_rate_bps", "rate", '"20 Mbit/s"',
        "The rate at which the model goes out, to one device after another.", 1e-3, math.inf,
        default=math.inf, bare_from=1e3),
    Key("receive_share", "receive_share", "fraction", "0.5",
        "A device's power while it receives, over its circuit_power.", 0, 1000, default=0.5),
)
TRACE = _table(
    Key("round", "round", "number", "1",
        "The round, counted from 1.", 1, MAX_ROUNDS, is_whole=True),
    DEVICE["gain"],
    Key("slowdown", "slowdown", "fraction", "1.2",
        "Multiplies the round's work.", 1e-6, 1e6),
)
MULTIPLE = Key("deadline", "deadline_multiple", "number", '"1.5x"',
               "A multiple of the shortest TDMA run.", 1e-9, 1e12)
# fmt: on

# The keys of [training] and [channel] that may be left out, besides those of path loss.
OPTIONAL = ("target_accuracy", "coding_rate", "download_rate", "receive_share")
# The device keys that may also stand in [training].
JOB_WIDE = ("flops_per_sample", "update_size")
# A device that sets one of these follows the cubic law.
CUBIC = ("flops_per_cycle", "max_frequency", "capacitance")
# What a measured device has no use for.
CUBIC_ONLY = ("flops_per_sample", *CUBIC)
APP = ("rounds_key", "steps_key", "accuracy_key")
POINTS = "operating_points"
BOARD, SPEED = "board", "samples_per_second"
CELL, LINK, CELLS = "cell", "link", "cells"
# What a wired device has no use for.
RADIO_ONLY = (
    "distance",
    "gain",
    "max_power",
    "min_power",
    "amplifier_efficiency",
    "link_efficiency",
    CELL,
)
# Besides `id`. The last two are replaced by what they stand for, and are never written.
DEVICE_KEYS = (*DEVICE, POINTS, CELL, LINK, BOARD, SPEED)
