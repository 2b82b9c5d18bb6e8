"""A scenario's values besides its devices, read alike from a file and from Python."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, get_args

import numpy as np

from fedjoule._fleet.channel import NO_CHANNEL
from fedjoule._fleet.devices import Fleet
from fedjoule._inputs.cells import BAND, PATH_LOSS, Channels, read_cell_tables
from fedjoule._inputs.faults import Faults, closest, shown
from fedjoule._inputs.keys import APP, CELL, CELLS, CHANNEL, FAULTY, MULTIPLE, OPTIONAL, TRAINING
from fedjoule._inputs.limits import MAX_NESTING
from fedjoule._types import COMPRESSIONS, Objective
from fedjoule._units.quantities import describe_type

# The keys whose value is one of a few words.
CHOICES = {"objective": get_args(Objective), "compression": COMPRESSIONS}
SECTION_OF = {
    **dict.fromkeys((*TRAINING, *CHOICES), "training"),
    **dict.fromkeys(CHANNEL, "channel"),
    **dict.fromkeys(APP, "app"),
}
# The tables whose keys a user names.
FREE_TABLES = ("policies", "selection", CELLS)
NOT_REQUIRED = (*PATH_LOSS, *OPTIONAL)


@dataclass
class Settings:
    """The fields given so far for a `Scenario`, its `Channel` and its `AppKeys`."""

    faults: Faults
    scenario: dict[str, Any] = field(default_factory=dict)
    channel: dict[str, float] = field(default_factory=dict)
    app: dict[str, str] = field(default_factory=dict)

    def read(self, name: str, value: Any, place: str) -> None:
        if name == "deadline":
            self._read_deadline(value, place)
        elif name in TRAINING and name in OPTIONAL:
            key = TRAINING[name]
            self.scenario[key.field] = key.read_or_report(value, place, self.faults)
        elif name in TRAINING:
            number = TRAINING[name].read_or_report(value, place, self.faults)
            self.scenario[name] = 1 if number == FAULTY else int(number)
        elif name in CHANNEL:
            key = CHANNEL[name]
            self.channel[key.field] = key.read_or_report(value, place, self.faults)
        elif name in APP:
            self.app[name] = self._read_name(value, place)
        elif name in CHOICES:
            self._read_choice(name, value, place)
        elif name == CELLS:
            self.scenario[CELLS] = read_cell_tables(value, self.faults)
        elif name == "policies":
            self._read_policies(value, place)
        else:
            self._read_selection(value, place)

    def require_all(self) -> None:
        for name, key in TRAINING.items():
            if name not in NOT_REQUIRED and key.field not in self.scenario:
                self.faults.add(f"training.{name}", f"missing. Add {name} = {key.example}")

    def require_channels(self, channels: Channels, fleet: Fleet) -> None:
        """Only the cells that devices are in need a band, or a law for their distances."""
        lacking = [
            name for name in BAND if math.isnan(getattr(channels.default, CHANNEL[name].field))
        ]
        if lacking and (len(lacking) == 1 or (fleet.cell_number == 0).any()):
            other = f", or give each device a {CELL}" if channels.cells and len(lacking) > 1 else ""
            for name in lacking:
                message = f"missing. Add {name} = {CHANNEL[name].example}{other}"
                self.faults.add(f"channel.{name}", message)
        laws = channels.laws()
        if not any(None in law for law in laws):
            return
        for number in np.unique(fleet.cell_number[~np.isnan(fleet.distance_meters)]).tolist():
            section = f"{CELLS}.{channels.names[int(number)]}" if number else "channel"
            for name, value in zip(PATH_LOSS, laws[int(number)], strict=True):
                if value is None:
                    message = (
                        f"missing, and distances need it. Add {name} = {CHANNEL[name].example}"
                    )
                    self.faults.add(f"{section}.{name}", message)

    def channels(self, old: Channels | None = None) -> Channels:
        """Those that were given, over any `old` ones."""
        default, cells = old or (NO_CHANNEL, {})
        default = replace(default, **self.channel) if self.channel else default
        return Channels(default, self.scenario.get(CELLS, cells))

    def fields(self, channels: Channels, fleet: Fleet) -> dict[str, Any]:
        """The scenario's fields that were given, or else every fault so far as one error."""
        self.faults.raise_any()
        return {**self.scenario, "channel": channels.default, "devices": fleet, "app": self.app}

    def new_fields(self, channels: Channels, fleet: Fleet) -> dict[str, Any]:
        self.require_channels(channels, fleet)
        return self.fields(channels, fleet)

    def _read_deadline(self, value: Any, place: str) -> None:
        seconds, multiple = math.nan, None
        if isinstance(value, str) and value.rstrip().endswith(("x", "X", "×")):
            multiple = MULTIPLE.read_or_report(value.rstrip()[:-1], place, self.faults)
        else:
            seconds = TRAINING["deadline"].read_or_report(value, place, self.faults)
        self.scenario.update(deadline_seconds=seconds, deadline_multiple=multiple)

    def _read_choice(self, name: str, value: Any, place: str) -> None:
        known = CHOICES[name]
        word = "-".join(self._read_name(value, place).lower().replace("_", " ").split())
        if word in known:
            self.scenario[name] = word
        elif word:
            match = closest(word, known)
            hint = f'. Did you mean "{match}"?' if match else ""
            *others, last = (f'"{each}"' for each in known)
            self.faults.add(
                place, f"must be {', '.join(others)} or {last}, not {shown(value)}{hint}"
            )

    def _read_policies(self, value: Any, place: str) -> None:
        self.scenario["policy_options"] = tables = self._read_options(value, place)
        for policy, options in tables.items():
            if not isinstance(options, dict):
                self.faults.add(
                    f"{place}.{policy}", "must be a table of options, headed [policies.<name>]"
                )

    def _read_selection(self, value: Any, place: str) -> None:
        options = self._read_options({"name": value} if isinstance(value, str) else value, place)
        if options and "name" not in options:
            self.faults.add(f"{place}.name", 'missing. Name a selector, as in name = "oort"')
        name = self._read_name(options.pop("name", "all"), f"{place}.name")
        self.scenario.update(selector=name, selector_options=options)

    def _read_name(self, value: Any, place: str) -> str:
        if isinstance(value, str) and value.strip() and value.isprintable():
            return value
        self.faults.add(place, "must be printable text in quotes, and not empty")
        return ""

    def _read_options(self, value: Any, place: str) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            self.faults.add(place, f"must be a table of options, not {describe_type(value)}")
            return {}
        options: dict[str, Any] = self._copy(value, place, 0)
        return options

    def _copy(self, value: Any, place: str, depth: int) -> Any:
        """Options are passed on as they are, but must fit in JSON: a run's record holds them."""
        if depth > MAX_NESTING:
            self.faults.add(place, f"nested deeper than the limit of {MAX_NESTING} levels")
            return None
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            if not all(isinstance(name, str) for name in value):
                self.faults.add(place, "the name of each option must be text")
            return {k: self._copy(item, f"{place}.{k}", depth + 1) for k, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._copy(item, place, depth + 1) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            self.faults.add(place, f"must be a finite number, not {value}")
        elif isinstance(value, int) and value.bit_length() > 64:
            self.faults.add(place, "must fit in 64 bits. Write it as text")
        elif not isinstance(value, str | int | float):
            self.faults.add(place, f"an option cannot be {describe_type(value)}. Write it as text")
        return value
