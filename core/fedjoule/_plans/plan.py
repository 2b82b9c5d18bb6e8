"""A plan: the decisions for one round, and what they cost over the whole run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import fedjoule._plans.builder as builder
from fedjoule._errors import PolicyError
from fedjoule._fleet.devices import names_knobs, setting_of
from fedjoule._fleet.setting import Setting, knobs_of
from fedjoule._model.caching import cached_property
from fedjoule._model.columns import is_all, largest, shared
from fedjoule._model.cpu import fastest_frequency_hertz, points_at, power_at
from fedjoule._model.noma import decoding_shares
from fedjoule._model.radio import receiving_watts, sending_watts
from fedjoule._model.scenario import Scenario
from fedjoule._plans.app_config import AppConfig, copied_config
from fedjoule._plans.views import MOST_ROWS_SHOWN, plan_html
from fedjoule._plans.workload import Workload
from fedjoule._types import ACCESS_SCHEMES, COMPRESSIONS, Access, Compression, Floats, Indices

FORMAT_VERSION = 1
# Decoding takes up to K orders of K devices.
MOST_DEVICES_DECODED = 1000
# Each may be worked out from those before it.
DECISIONS = (
    "frequency_hertz",
    "compute_seconds",
    "bandwidth_hertz",
    "power_watts",
    "upload_seconds",
    "upload_start_seconds",
)
# Halfway between none and FedNova's (Wang et al., NeurIPS 2020), which slows learning more.
USUAL_WORK_CORRECTION = 0.5
# Stands for the scenario's own steps on every device.
_EVEN: Floats = np.empty(0)


class DecodingShare(NamedTuple):
    """A share of a NOMA upload's time, and the ids in the order of decoding during it."""

    share: float
    order: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """Each device's settings for a round, in the order of `scenario.devices`.

    A plan holds decisions only. Its energy is worked out here, so a policy cannot misstate it.
    Times count from the start of the round, and totals are for the whole run.

    Each device of `scenario` trains at `frequency_hertz` for `compute_seconds`, in two steps: both
    have the shape (devices, 2). It then sends at `power_watts` in `bandwidth_hertz`, from
    `upload_start_seconds` for `upload_seconds`. `access` is "tdma", "noma" or "fdma". If `sets_cpu`
    or `sets_radio` is False, the operating system keeps that control, and the plan is a forecast.

    Each cell has slots or bands of its own. A wired device has no power and no band.

    Where points name further knobs, `operating_point` holds each step's place in the device's
    table. Without one, a step runs at the fastest point that has its frequency. `settings_of` says.
    `cheapest_training` marks a plan whose policy gave times, and left the settings to the table.
    Only then may a device that is still learning its table try other settings.

    It does `local_steps` with the app's `config`, and codes its update by `compression` within
    `budget_bits`, where None or infinity is no limit. With 0 steps it sits out, and has zeros
    throughout. Where the scenario has a download rate, a round starts with the downloads, by the
    rows in `download_order`, and each device trains once it has the model. `Plan.build` explains
    `work_correction` and `stops_on_time`.

    No plan of this kind has an objective below `lower_bound_joules`, and one more second of
    deadline saves `time_price_watts`. With several cells or a wired device, `cell_price_watts` is
    what a second is worth in each device's own cell. `fedjoule.plan` fills in `policy` and
    `min_duration_seconds`.
    """

    scenario: Scenario
    access: Access
    frequency_hertz: Floats
    compute_seconds: Floats
    power_watts: Floats
    bandwidth_hertz: Floats
    upload_start_seconds: Floats
    upload_seconds: Floats
    operating_point: Floats | None = None
    cheapest_training: bool = False
    local_steps: Floats = field(default_factory=lambda: _EVEN)
    budget_bits: Floats | None = None
    compression: Compression = "none"
    config: tuple[AppConfig, ...] | None = None
    download_order: Indices | None = None
    work_correction: float = USUAL_WORK_CORRECTION
    stops_on_time: bool = False
    sets_cpu: bool = True
    sets_radio: bool = True
    lower_bound_joules: float | None = None
    time_price_watts: float | None = None
    cell_price_watts: Floats | None = None
    policy: str = ""
    min_duration_seconds: float | None = None

    @classmethod
    def build(
        cls,
        scenario: Scenario,
        access: Access = "tdma",
        *,
        frequency_hertz: ArrayLike | None = None,
        compute_seconds: ArrayLike | None = None,
        power_watts: ArrayLike | None = None,
        upload_seconds: ArrayLike | None = None,
        bandwidth_hertz: ArrayLike | None = None,
        order: Sequence[str] | ArrayLike | None = None,
        pipelined: bool = False,
        upload_start_seconds: ArrayLike | None = None,
        operating_point: ArrayLike | None = None,
        local_steps: ArrayLike | None = None,
        update_bits: ArrayLike | None = None,
        config: AppConfig | Sequence[AppConfig] | None = None,
        compression: Compression | None = None,
        download_order: Sequence[str] | ArrayLike | None = None,
        work_correction: float = USUAL_WORK_CORRECTION,
        stops_on_time: bool = False,
        sets_cpu: bool = True,
        sets_radio: bool = True,
        lower_bound_joules: float | None = None,
        time_price_watts: float | None = None,
    ) -> "Plan":
        """Make a plan from decisions: each one number, or one for each device. None means flat out.

        Training: `frequency_hertz` holds that clock until the work is done. `compute_seconds`
        takes the cheapest way to finish within that time, or runs flat out where it is too short.
        Both together are taken as they are, and may have the shape (devices, 2) for two steps.
        `operating_point` names a point in place of a frequency, by its place in the device's table.
        Each of two different steps starts with the device's `switch_seconds`, in which it waits.

        Upload: `power_watts` sends as fast as that power allows, and `upload_seconds` on the least
        power. Under NOMA the first gives all devices one common time, and the second assumes a
        single decoding order. Under FDMA `bandwidth_hertz` defaults to equal bands.

        Timing: TDMA slots follow `order` (ids or rows; by default the fleet's) once all devices
        have trained, or with `pipelined` once each has. NOMA starts when all have trained, and
        under FDMA each starts when it has. `upload_start_seconds` overrides all of these.

        Cells: all of that holds within each cell, and no cell waits for another. A wired device
        sends at its top rate once it has trained, whatever power, time or band is given for it.

        Work: `local_steps` replaces the scenario's, and 0 sits a device out. Only an app that uses
        `fedjoule.batches` can do part of a step; with `stops_on_time` it stops when its slot is
        due, and a device in a fade sends fewer bits. Each update's difference from the model is
        scaled by (reference / its steps) to the power `work_correction`, where the reference is the
        steps that a quarter of the samples reach. `config` is merged into the app's message.

        Bytes: `update_bits` is a budget for each coded update; infinity sets none. `compression`
        holds where the scenario names none: by default "auto" with a budget, and else "none".
        `download_order` is like `order`; by default the longest training is served first.

        The rest are the parameters of `Plan`. Limits are left to `fedjoule.verify`.
        """
        if access not in ACCESS_SCHEMES:
            raise PolicyError(f"access is {access!r}, not one of {', '.join(ACCESS_SCHEMES)}")
        steps = _even_steps(scenario)
        if local_steps is not None:
            steps = builder.per_device(scenario, local_steps, "local_steps")
        budget = down_order = None
        if update_bits is not None:
            budget = builder.per_device(scenario, update_bits, "update_bits")
        if download_order is not None:
            down_order = builder.order_rows(scenario, download_order, "download_order")
        mode = coding_in_force(scenario, compression or ("none" if budget is None else "auto"))
        load = Workload(scenario, steps, budget, mode, down_order)
        given = {
            "frequency_hertz": frequency_hertz,
            "compute_seconds": compute_seconds,
            "bandwidth_hertz": bandwidth_hertz,
            "power_watts": power_watts,
            "upload_seconds": upload_seconds,
            "upload_start_seconds": upload_start_seconds,
            "operating_point": operating_point,
        }
        # A zero or a NaN passes through quietly, for the verifier to name.
        with np.errstate(all="ignore"):
            columns = builder.complete(load, access, given, order, pipelined)
        return cls(
            scenario=scenario,
            access=access,
            **columns,
            cheapest_training=frequency_hertz is operating_point is None
            and compute_seconds is not None,
            local_steps=steps,
            budget_bits=budget,
            compression=mode,
            config=copied_config(config, len(steps)),
            download_order=down_order,
            work_correction=work_correction,
            stops_on_time=stops_on_time,
            sets_cpu=sets_cpu,
            sets_radio=sets_radio,
            lower_bound_joules=lower_bound_joules,
            time_price_watts=time_price_watts,
        )

    def __post_init__(self) -> None:
        if self.local_steps is _EVEN:
            object.__setattr__(self, "local_steps", _even_steps(self.scenario))

    def settings_of(self, row: int) -> tuple[Setting, Setting]:
        """The values of all knobs in each of the two steps of the device in `row`."""
        devices, frequencies = self.scenario.devices, self.frequency_hertz[row].tolist()
        places = self._places[row].tolist() if names_knobs(devices) else (-1, -1)
        first, second = (
            Setting(hertz) if place < 0 else setting_of(devices, row, place)
            for hertz, place in zip(frequencies, places, strict=True)
        )
        return first, second

    @cached_property
    def _places(self) -> Indices:
        devices = self.scenario.devices
        return np.stack([points_at(devices, *step_of(self, step)) for step in range(2)], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """The plan as `fedjoule plan --json` prints it."""
        return {
            **plan_totals(self),
            "devices": list(device_entries(self, len(self.scenario.devices))),
        }

    def __repr__(self) -> str:
        try:
            return f"<Plan {self.policy or self.access}: {_summary(self)}>"
        except (AttributeError, TypeError, ValueError):
            # An author prints a plan just when it is malformed.
            return f"<Plan {self.policy or self.access}: malformed, see fedjoule.verify>"

    def _repr_html_(self) -> str:
        joules = self.round_above_idle_joules
        entries = device_entries(self, MOST_ROWS_SHOWN)
        return plan_html(self.policy or self.access, _summary(self), entries, joules)

    @cached_property
    def decoding(self) -> tuple[DecodingShare, ...]:
        """How a NOMA receiver shares its time among decoding orders; empty for other access.

        With several cells, each one's orders follow each other, and its shares add up to 1.
        """
        if self.access != "noma":
            return ()
        job, senders = self._load.job, self._load.rows
        power, rate = self.power_watts[senders], self.rate_bps[senders]
        return tuple(
            DecodingShare(float(share), tuple(cell.devices.ids[row] for row in order.tolist()))
            for _, rows, cell in job.by_cell()
            for share, order in decoding_shares(cell, power[rows], rate[rows])
        )

    @cached_property
    def _load(self) -> Workload:
        return Workload(
            self.scenario, self.local_steps, self.budget_bits, self.compression, self.download_order
        )

    @property
    def update_bits(self) -> Floats:
        """The size that each upload is planned for: its budget, or else its expected size."""
        return self._load.update_bits

    @cached_property
    def rate_bps(self) -> Floats:
        load = self._load
        return load.spread(load.update_bits[load.rows] / self.upload_seconds[load.rows])

    @property
    def download_seconds(self) -> Floats:
        """How long each device receives. Zero where the scenario has no download rate."""
        return self._load.download_seconds

    @cached_property
    def download_start_seconds(self) -> Floats:
        """When the model starts on its way to each device."""
        arrival = self._load.arrival_seconds(self.compute_seconds.sum(axis=1))
        return np.maximum(arrival - self.download_seconds, 0.0)

    @property
    def coding_seconds(self) -> Floats:
        """How long each device takes to decode the model and to code its update."""
        return self._load.coding_seconds

    @cached_property
    def ready_seconds(self) -> Floats:
        """The earliest that each device can upload: it has its update, and downloads are over."""
        return self._load.ready_seconds(self.compute_seconds[:, 0] + self.compute_seconds[:, 1])

    @cached_property
    def round_seconds(self) -> float:
        """When the last upload of a round ends."""
        return largest(self.upload_start_seconds + self.upload_seconds)

    @property
    def duration_seconds(self) -> float:
        return self.scenario.rounds * self.round_seconds

    @cached_property
    def round_compute_joules(self) -> Floats:
        """Each device's energy above idle for one round's training and coding."""
        devices = self.scenario.devices

        def step_joules(step: int) -> Floats:
            seconds = self.compute_seconds[:, step]
            joules = power_at(devices, *step_of(self, step)) * seconds
            # An unused step may name a frequency that has no power.
            joules[seconds == 0] = 0.0
            return joules

        joules = step_joules(0)
        if not is_all(self.compute_seconds[:, 1], 0.0):
            joules += step_joules(1)
        if self.compression != "none":
            joules += power_at(devices, fastest_frequency_hertz(devices)) * self.coding_seconds
        return joules

    @cached_property
    def round_upload_joules(self) -> Floats:
        """Each device's energy above idle for one upload."""
        return sending_watts(self.scenario.devices, self.power_watts) * self.upload_seconds

    @cached_property
    def round_download_joules(self) -> Floats:
        """Each device's energy above idle for one download."""
        return receiving_watts(self.scenario.devices, self.scenario.links) * self.download_seconds

    @property
    def round_above_idle_joules(self) -> Floats:
        """Each device's energy above idle for all of one round."""
        return self.round_compute_joules + self.round_upload_joules + self.round_download_joules

    @property
    def download_joules(self) -> float:
        if not self.scenario.links.plans_downloads:
            return 0.0
        return self.scenario.rounds * float(self.round_download_joules.sum())

    @property
    def compute_joules(self) -> float:
        return self.scenario.rounds * float(self.round_compute_joules.sum())

    @property
    def upload_joules(self) -> float:
        return self.scenario.rounds * float(self.round_upload_joules.sum())

    @property
    def idle_joules(self) -> float:
        """The fleet's idle power, from the start of the run to its end."""
        return self.duration_seconds * float(self.scenario.devices.idle_power_watts.sum())

    @property
    def energy_joules(self) -> float:
        return self.compute_joules + self.upload_joules + self.download_joules + self.idle_joules

    @property
    def objective_joules(self) -> float:
        """What the scenario asks to minimise."""
        if self.scenario.objective == "total":
            return self.energy_joules
        return self.compute_joules + self.upload_joules + self.download_joules


def step_of(plan: Plan, step: int) -> tuple[Floats, Floats | None]:
    """Each device's frequency and point in one of the two steps."""
    point = plan.operating_point
    return plan.frequency_hertz[:, step], None if point is None else point[:, step]


def workload(plan: Plan) -> Workload:
    return plan._load


def coding_in_force(scenario: Scenario, wish: Compression) -> Compression:
    """The scenario's compression, or else the one that a policy wishes for."""
    if not isinstance(wish, str) or wish not in COMPRESSIONS:
        raise PolicyError(f"compression is {wish!r}, not one of {', '.join(COMPRESSIONS)}")
    return scenario.compression or wish


def _even_steps(scenario: Scenario) -> Floats:
    return shared(scenario.local_steps, len(scenario.devices))


def plan_totals(plan: Plan) -> dict[str, Any]:
    """All of a plan's JSON but its devices."""
    decoding, devices = None, plan.scenario.devices
    if plan.access == "noma" and len(devices) <= MOST_DEVICES_DECODED:
        decoding = [{"share": share, "order": list(order)} for share, order in plan.decoding]
        if not plan.scenario.is_one_cell:
            for entry, (_, order) in zip(decoding, plan.decoding, strict=True):
                entry["cell"] = devices.cell_of(devices.ids.index(order[0]))
    return {
        "version": FORMAT_VERSION,
        "policy": plan.policy,
        "access": plan.access,
        "energy_source": "modelled",
        "energy_joules": plan.energy_joules,
        "compute_joules": plan.compute_joules,
        "upload_joules": plan.upload_joules,
        "download_joules": plan.download_joules,
        "idle_joules": plan.idle_joules,
        "compression": plan.compression,
        "objective": plan.scenario.objective,
        "objective_joules": plan.objective_joules,
        "lower_bound_joules": plan.lower_bound_joules,
        "time_price_watts": plan.time_price_watts,
        "rounds": plan.scenario.rounds,
        "duration_seconds": plan.duration_seconds,
        "min_duration_seconds": plan.min_duration_seconds,
        "deadline_seconds": plan.scenario.deadline_seconds,
        "decoding": decoding,
    }


def says_more(plan: Plan) -> bool:
    """Whether each device's JSON has its work and its bytes."""
    return plan._load.has_overheads or not plan._load.is_even or plan.config is not None


def device_entries(plan: Plan, count: int, first: int = 0) -> Iterator[dict[str, Any]]:
    rows = slice(first, first + count)
    columns = (
        plan.frequency_hertz,
        plan.compute_seconds,
        plan.power_watts,
        plan.rate_bps,
        plan.bandwidth_hertz,
        plan.upload_start_seconds,
        plan.upload_seconds,
    )
    sets_knobs = plan.sets_cpu and names_knobs(plan.scenario.devices)
    has_more = says_more(plan)
    for row, (device, frequencies, step_seconds, power, rate, band, start, seconds) in enumerate(
        zip(
            plan.scenario.devices.ids[rows],
            *(column[rows].tolist() for column in columns),
            strict=True,
        ),
        first,
    ):
        yield {
            "id": device,
            **({} if plan.scenario.is_one_cell else _cell_and_link(plan, row)),
            "compute": [
                {"frequency_hertz": hertz if plan.sets_cpu else None, **knobs, "seconds": lasts}
                for hertz, lasts, knobs in zip(
                    frequencies,
                    step_seconds,
                    map(knobs_of, plan.settings_of(row)) if sets_knobs else ({}, {}),
                    strict=True,
                )
                if lasts > 0
            ],
            "power_watts": power if plan.sets_radio else None,
            "rate_bps": rate,
            "bandwidth_hertz": band,
            "upload_start_seconds": start,
            "upload_seconds": seconds,
            **(_work_and_bytes(plan, row) if has_more else {}),
        }


def _cell_and_link(plan: Plan, row: int) -> dict[str, Any]:
    cell = plan.scenario.devices.cell_of(row)
    return {"cell": cell, "link": "wired" if cell is None else "radio"}


def _work_and_bytes(plan: Plan, row: int) -> dict[str, Any]:
    return {
        "local_steps": whole_if_so(float(plan.local_steps[row])),
        "update_bits": float(plan.update_bits[row]),
        "download_start_seconds": float(plan.download_start_seconds[row]),
        "download_seconds": float(plan.download_seconds[row]),
        "coding_seconds": float(plan.coding_seconds[row]),
        "config": dict(plan.config[row]) if plan.config else {},
    }


def whole_if_so(steps: float) -> float:
    """An int for a whole number, which is how an app and a reader of JSON expect it."""
    return int(steps) if steps.is_integer() else steps


def _summary(plan: Plan) -> str:
    count = len(plan.scenario.devices)
    return (
        f"{count:,} device{'s' * (count != 1)}, {plan.energy_joules:.6g} J modelled, "
        f"{plan.duration_seconds:.6g} s of {plan.scenario.deadline_seconds:.6g} s"
    )
