"""Everything that a policy plans from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from fedjoule._errors import InputError
from fedjoule._fleet.channel import Channel, has_band, with_path_loss_of
from fedjoule._fleet.devices import Fleet, read_only, sharing
from fedjoule._fleet.links import Links, channel_named, links_in_cells
from fedjoule._inputs.arrays import changed_fields, new_fields
from fedjoule._model.caching import cached_property
from fedjoule._model.columns import largest
from fedjoule._model.cpu import top_speed
from fedjoule._model.fleet_display import count, fleet_html
from fedjoule._model.history import RoundRecord
from fedjoule._model.radio import link_rate_bps
from fedjoule._model.transfers import (
    USUAL_CODING_RATE_BPS,
    Transfers,
    learnt_transfers,
    usual_transfers,
)
from fedjoule._types import Compression, Floats, Indices, Objective
from fedjoule._units.quantities import format_quantity


@dataclass(frozen=True)
class AppKeys:
    """Where the Flower app reads its rounds and local steps, and what it calls accuracy."""

    rounds_key: str = "num-server-rounds"
    steps_key: str = "local-epochs"
    accuracy_key: str = "accuracy"


class Cell(NamedTuple):
    """A cell's `name`, the `rows` of its devices in the fleet, and a `scenario` of those alone."""

    name: str
    rows: Indices
    scenario: "Scenario"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Scenario:
    """A job for `devices` on a `channel`: `rounds` of `local_steps`, within `deadline_seconds`.

    A device that names a cell has that channel of `cells` in its place, and a wired device has
    none. If no device is left for `channel`, its band and its noise may be NaN.

    `deadline_multiple` is set if the deadline was given as "1.5x", and so follows the fleet.
    `objective` is the energy to minimise: "above-idle" or "total". `app` has the app's own names
    for its settings. `policy_options` are by policy, and `selector_options` are for `selector`.

    With a `target_accuracy` the run ends there, and `rounds` is the most that may run.
    `compression` is "none", "lossless" or "auto", or None to leave it to the policy. A device is
    taken to code at `coding_rate_bps` until a run has measured it.

    In a real or simulated run a policy sees what is left: the rounds to go, the time that they
    may take, each device's remaining budget, and the latest rounds in `history`, oldest first.
    """

    rounds: int
    local_steps: int
    deadline_seconds: float
    channel: Channel
    devices: Fleet
    cells: Mapping[str, Channel] = field(default_factory=dict)
    objective: Objective = "above-idle"
    deadline_multiple: float | None = None
    target_accuracy: float | None = None
    compression: Compression | None = None
    coding_rate_bps: float | None = None
    app: AppKeys = AppKeys()
    policy_options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    selector: str = "all"
    selector_options: Mapping[str, Any] = field(default_factory=dict)
    history: tuple[RoundRecord, ...] = ()

    @staticmethod
    def from_arrays(**keys: Any) -> "Scenario":
        """Build a scenario from the `keys` of the scenario file, checked as a file is.

        A value is a number in SI units or a string with a unit. A device key takes one value for
        all devices, or a sequence with one for each. Without `id`, the devices are named
        device-0, device-1 and so on.
        """
        return scenario_from_fields(new_fields(keys))

    def replace(self, **keys: Any) -> "Scenario":
        """A copy with these `keys` of the scenario file changed, as in `replace(deadline="200 s")`.

        Values are as in `from_arrays`. A deadline such as "1.5x" follows the change, and so do
        gains that came from distances.
        """
        changes = changed_fields(self.channel, self.cells, self.devices, keys)
        app = replace(self.app, **named) if (named := changes.pop("app")) else self.app
        return resolve_deadline(replace(self, app=app, **changes))

    def __getstate__(self) -> dict[str, Any]:
        # Cached arrays would come back writeable.
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        return f"<Scenario: {summarise(self)}>"

    def _repr_html_(self) -> str:
        caption = f"Objective {self.objective}."
        if has_band(self.channel):
            bandwidth = format_quantity(self.channel.bandwidth_hertz, "frequency")
            noise = format_quantity(self.channel.noise_watts, "power")
            caption = f"Bandwidth {bandwidth}, noise {noise}, objective {self.objective}."
        return fleet_html(self.devices, f"{summarise(self)}. {caption}")

    @property
    def period_seconds(self) -> float:
        """The time that each round may take."""
        return self.deadline_seconds / self.rounds

    @cached_property
    def is_one_cell(self) -> bool:
        """Whether every device has a radio on `channel`."""
        return self.devices._names_no_cell

    @cached_property
    def links(self) -> Links:
        """The values of each device's own channel, to use in place of those of `channel`.

        It has `bandwidth_hertz`, `noise_watts`, `download_rate_bps` and `receive_share`: each a
        column, or one number for all. A wired device has NaN for the first two.
        """
        if self.is_one_cell:
            channel = self.channel
            return Links(
                channel.bandwidth_hertz,
                channel.noise_watts,
                channel.download_rate_bps,
                channel.receive_share,
                channel.plans_downloads,
            )
        return links_in_cells(self.devices, self.channel, self.cells)

    def channel_of(self, row: int) -> Channel | None:
        """The channel of the device in `row`, or None if it is wired."""
        name = self.devices.cell_of(row)
        return None if name is None else channel_named(name, self.channel, self.cells)

    def by_cell(self) -> list[Cell]:
        """The `name`, `rows` and `scenario` of each cell that has devices. None holds a wired one.

        That scenario has one cell, and the same deadline in seconds.
        """
        return [cell_at(self, rows) for rows in sharing(self.devices).cell_rows()]

    @cached_property
    def work_samples(self) -> Floats:
        """How many samples each device processes in a round."""
        return read_only(self.local_steps * self.devices.samples)

    @cached_property
    def min_compute_seconds(self) -> Floats:
        """How long each device trains in a round, flat out."""
        return read_only(self.work_samples / top_speed(self.devices))

    @cached_property
    def min_upload_seconds(self) -> Floats:
        """How long each device's upload takes at full power, alone on its link."""
        devices, links = self.devices, self.links
        rate_bps = link_rate_bps(
            devices, devices.max_power_watts, links.bandwidth_hertz, links.noise_watts
        )
        return read_only(devices.update_bits / rate_bps)

    def transfers(self, compression: Compression) -> Transfers:
        """What each device is expected to send and receive in a round, under `compression`.

        If the run's last round used it too, the figures are those that the run has shown.
        """
        rate_bps = self.coding_rate_bps or USUAL_CODING_RATE_BPS
        usual = usual_transfers(self.devices, compression, rate_bps)
        if self.history and self.history[-1].compression == compression:
            learnt = learnt_transfers(self.devices, usual)
            if compression == "none":
                return usual._replace(download_bits=learnt.download_bits)
            return learnt
        return usual

    def with_devices(self, devices: Fleet) -> "Scenario":
        """The same job on other `devices`."""
        return resolve_deadline(replace(self, devices=devices))


def cell_at(scenario: Scenario, rows: Indices) -> Cell:
    """The cell of the devices in `rows`, which all share one."""
    name = scenario.devices.cell_of(int(rows[0])) or ""
    channel = channel_named(name, scenario.channel, scenario.cells)
    alone = replace(
        scenario,
        channel=with_path_loss_of(channel, scenario.channel),
        cells={},
        devices=scenario.devices.take(rows).with_columns(cell_number=0.0),
        deadline_multiple=None,
    )
    return Cell(name, rows, alone)


def scenario_from_fields(checked: Mapping[str, Any]) -> Scenario:
    """From what `Settings.fields` returns."""
    values: dict[str, Any] = {**checked, "app": AppKeys(**checked["app"])}
    return resolve_deadline(Scenario(**values))


def describe_fleet(scenario: Scenario) -> str:
    """Such as "6 devices (2 cells, 1 wired)"."""
    devices = count(len(scenario.devices), "device")
    if scenario.is_one_cell:
        return devices
    cells, wired = len(sharing(scenario.devices).cell_numbers), scenario.devices.is_wired.sum()
    parts = [count(cells, "cell")] * (cells > 0) + [f"{wired:,} wired"] * bool(wired)
    return f"{devices} ({', '.join(parts)})"


def summarise(scenario: Scenario) -> str:
    deadline = format_quantity(scenario.deadline_seconds, "time")
    if scenario.deadline_multiple is not None:
        deadline += f" ({scenario.deadline_multiple:g}x)"
    return (
        f"{describe_fleet(scenario)}, {count(scenario.rounds, 'round')} of "
        f"{count(scenario.local_steps, 'step')}, deadline {deadline}"
    )


def shortest_tdma_run_seconds(scenario: Scenario) -> float:
    """With plain bytes, so that a deadline such as "1.5x" is the same under any compression."""
    if not scenario.is_one_cell:
        groups, link_seconds = sharing(scenario.devices), scenario.min_upload_seconds
        if scenario.links.plans_downloads:
            download_seconds = scenario.devices.update_bits / scenario.links.download_rate_bps
            link_seconds = link_seconds + download_seconds
        rounds = groups.max(scenario.min_compute_seconds) + groups.sum(link_seconds)
        return scenario.rounds * float(rounds.max())
    one_round = largest(scenario.min_compute_seconds) + scenario.min_upload_seconds.sum()
    if scenario.channel.plans_downloads:
        one_round += scenario.devices.update_bits.sum() / scenario.channel.download_rate_bps
    return scenario.rounds * float(one_round)


def resolve_deadline(scenario: Scenario) -> Scenario:
    """Work out `deadline_seconds` anew, if the deadline is a multiple."""
    if scenario.deadline_multiple is None:
        return scenario
    seconds = scenario.deadline_multiple * shortest_tdma_run_seconds(scenario)
    return replace(scenario, deadline_seconds=seconds)


def require_scenario(scenario: object) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"expected a Scenario, not {type(scenario).__name__}; "
            "read a file with fedjoule.load_scenario(path)"
        )


def with_option(scenario: Scenario, key: str, value: object, option: str) -> Scenario:
    """Set a key from the `option` that a message is to name, unless `value` is None."""
    if value is None:
        return scenario
    try:
        return scenario.replace(**{key: value})
    except InputError as error:
        reason = str(error).removeprefix("Scenario.replace: ").removeprefix(f"{key}: ")
        raise InputError(f"{option}: {reason}") from None
