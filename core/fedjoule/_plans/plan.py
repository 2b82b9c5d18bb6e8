"""A plan: the decisions for one round, and what they cost over the whole run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import fedjoule._plans.builder as builder
from fedjoule._errors import PolicyError
from fedjoule._model.cpu import power_at
from fedjoule._model.noma import decoding_shares
from fedjoule._model.radio import sending_watts
from fedjoule._model.scenario import Scenario
from fedjoule._plans.views import MOST_ROWS_SHOWN, plan_html
from fedjoule._types import ACCESS_SCHEMES, Access, Floats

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

    No plan of this kind has an objective below `lower_bound_joules`, and one more second of
    deadline saves `time_price_watts`. `fedjoule.plan` fills in `policy` and `min_duration_seconds`.
    """

    scenario: Scenario
    access: Access
    frequency_hertz: Floats
    compute_seconds: Floats
    power_watts: Floats
    bandwidth_hertz: Floats
    upload_start_seconds: Floats
    upload_seconds: Floats
    sets_cpu: bool = True
    sets_radio: bool = True
    lower_bound_joules: float | None = None
    time_price_watts: float | None = None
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
        sets_cpu: bool = True,
        sets_radio: bool = True,
        lower_bound_joules: float | None = None,
        time_price_watts: float | None = None,
    ) -> "Plan":
        """Make a plan from decisions: each one number, or one for each device. None means flat out.

        Training: `frequency_hertz` holds that clock until the work is done. `compute_seconds`
        takes the cheapest way to finish within that time, or runs flat out where it is too short.
        Both together are taken as they are, and may have the shape (devices, 2) for two steps.

        Upload: `power_watts` sends as fast as that power allows, and `upload_seconds` on the least
        power. Under NOMA the first gives all devices one common time, and the second assumes a
        single decoding order. Under FDMA `bandwidth_hertz` defaults to equal bands.

        Timing: TDMA slots follow `order` (ids or rows; by default the fleet's) once all devices
        have trained, or with `pipelined` once each has. NOMA starts when all have trained, and
        under FDMA each starts when it has. `upload_start_seconds` overrides all of these.

        The rest are the parameters of `Plan`. Limits are left to `fedjoule.verify`.
        """
        if access not in ACCESS_SCHEMES:
            raise PolicyError(f"access is {access!r}, not one of {', '.join(ACCESS_SCHEMES)}")
        # A zero or a NaN passes through quietly, for the verifier to name.
        with np.errstate(all="ignore"):
            training = builder.complete_training(scenario, frequency_hertz, compute_seconds)
            band = builder.complete_bands(scenario, access, bandwidth_hertz)
            power, seconds = builder.complete_uploads(
                scenario, access, band, power_watts, upload_seconds
            )
            if upload_start_seconds is None:
                trained = training.seconds[:, 0] + training.seconds[:, 1]
                start = builder.upload_starts(scenario, access, trained, seconds, order, pipelined)
            elif order is not None or pipelined:
                raise PolicyError("give upload_start_seconds, or order and pipelined, not both")
            else:
                start = builder.per_device(scenario, upload_start_seconds, "upload_start_seconds")
        for column in (*training, band, power, seconds, start):
            column.flags.writeable = False
        return cls(
            scenario=scenario,
            access=access,
            frequency_hertz=training.frequency_hertz,
            compute_seconds=training.seconds,
            power_watts=power,
            bandwidth_hertz=band,
            upload_start_seconds=start,
            upload_seconds=seconds,
            sets_cpu=sets_cpu,
            sets_radio=sets_radio,
            lower_bound_joules=lower_bound_joules,
            time_price_watts=time_price_watts,
        )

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
        joules = self.round_compute_joules + self.round_upload_joules
        entries = device_entries(self, MOST_ROWS_SHOWN)
        return plan_html(self.policy or self.access, _summary(self), entries, joules)

    @cached_property
    def decoding(self) -> tuple[DecodingShare, ...]:
        """How a NOMA receiver shares its time among decoding orders; empty for other access."""
        if self.access != "noma":
            return ()
        ids = self.scenario.devices.ids
        return tuple(
            DecodingShare(float(share), tuple(ids[row] for row in rows.tolist()))
            for share, rows in decoding_shares(self.scenario, self.power_watts, self.rate_bps)
        )

    @cached_property
    def rate_bps(self) -> Floats:
        return self.scenario.devices.update_bits / self.upload_seconds

    @cached_property
    def round_seconds(self) -> float:
        """When the last upload of a round ends."""
        return float((self.upload_start_seconds + self.upload_seconds).max())

    @property
    def duration_seconds(self) -> float:
        return self.scenario.rounds * self.round_seconds

    @cached_property
    def round_compute_joules(self) -> Floats:
        """Each device's energy above idle for one round's training."""
        devices = self.scenario.devices

        def step_joules(step: int) -> Floats:
            seconds = self.compute_seconds[:, step]
            joules = power_at(devices, self.frequency_hertz[:, step]) * seconds
            # An unused step may name a frequency that has no power.
            joules[seconds == 0] = 0.0
            return joules

        if self.compute_seconds[:, 1].any():
            return step_joules(0) + step_joules(1)
        return step_joules(0)

    @cached_property
    def round_upload_joules(self) -> Floats:
        """Each device's energy above idle for one upload."""
        return sending_watts(self.scenario.devices, self.power_watts) * self.upload_seconds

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
        return self.compute_joules + self.upload_joules + self.idle_joules

    @property
    def objective_joules(self) -> float:
        """What the scenario asks to minimise."""
        if self.scenario.objective == "total":
            return self.energy_joules
        return self.compute_joules + self.upload_joules


def plan_totals(plan: Plan) -> dict[str, Any]:
    """All of a plan's JSON but its devices."""
    decoding = None
    if plan.access == "noma" and len(plan.scenario.devices) <= MOST_DEVICES_DECODED:
        decoding = [{"share": share, "order": list(order)} for share, order in plan.decoding]
    return {
        "version": FORMAT_VERSION,
        "policy": plan.policy,
        "access": plan.access,
        "energy_source": "modelled",
        "energy_joules": plan.energy_joules,
        "compute_joules": plan.compute_joules,
        "upload_joules": plan.upload_joules,
        "idle_joules": plan.idle_joules,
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
    for device, frequencies, step_seconds, power, rate, band, start, seconds in zip(
        plan.scenario.devices.ids[rows], *(column[rows].tolist() for column in columns), strict=True
    ):
        yield {
            "id": device,
            "compute": [
                {"frequency_hertz": hertz if plan.sets_cpu else None, "seconds": lasts}
                for hertz, lasts in zip(frequencies, step_seconds, strict=True)
                if lasts > 0
            ],
            "power_watts": power if plan.sets_radio else None,
            "rate_bps": rate,
            "bandwidth_hertz": band,
            "upload_start_seconds": start,
            "upload_seconds": seconds,
        }


def _summary(plan: Plan) -> str:
    count = len(plan.scenario.devices)
    return (
        f"{count:,} device{'s' * (count != 1)}, {plan.energy_joules:.6g} J modelled, "
        f"{plan.duration_seconds:.6g} s of {plan.scenario.deadline_seconds:.6g} s"
    )
