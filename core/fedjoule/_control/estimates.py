"""What earlier rounds say about each device: its speed, gain, link, update size and spending."""

import math
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from fedjoule._control.coding import CodingEstimate
from fedjoule._control.fading import GainTrack, Outlook
from fedjoule._control.link import LinkEstimate, WireEstimate
from fedjoule._fleet.devices import Fleet
from fedjoule._model.history import RoundRecord
from fedjoule._types import Compression

# The least weight of a new slowdown: lower averages jitter away, higher follows a drift.
_LEAST_WEIGHT = 0.2
# The weight of one that lies this many spreads from the forecast, which suggests a lasting change.
_SURPRISE_WEIGHT = 0.7
_SURPRISE_SPREADS = 3.0
# One such reading may be a stall, so it raises the forecast by no more than this factor.
_MOST_UNCONFIRMED_RISE = 1.5
_LEAST_SPREAD = 0.03
# A gain 40 dB below the last is an outage: the device misses the round, and no plan waits for it.
_OUTAGE_SHARE = 1e-4
_WORK_AND_BYTES = (
    "batches_per_step",
    "coded_update_bits",
    "least_update_bits",
    "download_bits",
    "coding_seconds",
)


@dataclass(slots=True)
class _Known:
    slowdown: float = 1.0
    slowdown_readings: int = 0
    slowdown_variance: float = _LEAST_SPREAD**2
    # The two above as they were before a surprise, until the next reading confirms it or not.
    before_surprise: tuple[float, float] | None = None
    gain: GainTrack | None = None
    # Before coding.
    update_bits: float = math.nan
    # None until it has delivered. Then NaN, unless its app uses `batches`.
    batches_per_step: float | None = None
    coding: CodingEstimate = field(default_factory=CodingEstimate)
    spent_joules: float = 0.0
    link: LinkEstimate | WireEstimate = field(default_factory=LinkEstimate)

    def see_slowdown(self, slowdown: float) -> None:
        self.slowdown_readings += 1
        before, self.before_surprise = self.before_surprise, None
        if before and not _is_surprise(slowdown, *before):
            # A stall. The wider spread stays, so that one that recurs is averaged in.
            self.slowdown, before = before[0], None
        weight = max(1 / self.slowdown_readings, _LEAST_WEIGHT)
        forecast, variance = self.slowdown, self.slowdown_variance
        if self.slowdown_readings == 1:
            self.slowdown = slowdown
            return
        self.slowdown_variance += weight * (math.log(slowdown / forecast) ** 2 - variance)
        most = math.inf
        if _is_surprise(slowdown, *(before or (forecast, variance))):
            weight = max(weight, _SURPRISE_WEIGHT)
            if before is None:
                self.before_surprise = forecast, variance
                most = _MOST_UNCONFIRMED_RISE * forecast
        self.slowdown = min(forecast + weight * (slowdown - forecast), most)


class DeviceEstimates:
    """Corrects reported specs by what was observed. Devices may come and go."""

    def __init__(self, specs: Fleet) -> None:
        self._first_gain = dict(zip(specs.ids, specs.gain.tolist(), strict=True))
        self._first_bits = dict(zip(specs.ids, specs.update_bits.tolist(), strict=True))
        self._known = {
            id: _Known(link=WireEstimate()) for id in compress(specs.ids, specs.is_wired)
        }
        # Measured update sizes over the scenario's, for devices that have not yet sent one.
        self._size_ratio = 1.0
        self._compression: Compression = "none"
        # All run one app. So if some use `batches`, those that have not yet trained will too.
        self._app_uses_batches = False

    def observe(self, record: RoundRecord) -> None:
        columns = (
            record.delivered,
            record.slowdown,
            record.gain,
            record.update_bits,
            np.where(record.plain_update_bits > 0, record.plain_update_bits, record.update_bits),
            record.granted_rate_bps,
            record.upload_seconds,
            record.energy_joules,
        )
        size_ratios = []
        for device_id, *row in zip(record.ids, *(c.tolist() for c in columns), strict=True):
            delivered, slowdown, gain, bits, plain_bits, granted_bps, upload_seconds, joules = row
            known = self._known.get(device_id) or self._known.setdefault(device_id, _Known())
            # An outage says nothing of the gain before or after it.
            if _is_reading(gain) and (delivered or not self._is_outage(device_id, gain)):
                known.gain = known.gain or GainTrack(self._first_gain.get(device_id, gain))
                known.gain.see(gain)
            if _is_reading(joules):
                known.spent_joules += joules
            if not delivered:
                continue
            if _is_reading(slowdown):
                known.see_slowdown(slowdown)
            if _is_reading(bits):
                known.update_bits = plain_bits
                if device_id in self._first_bits:
                    size_ratios.append(plain_bits / self._first_bits[device_id])
                if _is_reading(granted_bps) and _is_reading(upload_seconds):
                    known.link.observe(bits, granted_bps, upload_seconds)
        if size_ratios:
            self._size_ratio = float(np.median(size_ratios))
        self._observe_work_and_bytes(record)

    def _observe_work_and_bytes(self, record: RoundRecord) -> None:
        if record.compression != self._compression:
            self._compression = record.compression
            for known in self._known.values():
                known.coding = CodingEstimate()
        is_coded = record.compression != "none"
        columns = (
            record.delivered,
            record.batches_per_step,
            record.download_bits,
            record.update_bits,
            record.budget_bits,
            record.coding_seconds,
        )
        for device_id, *row in zip(record.ids, *(c.tolist() for c in columns), strict=True):
            delivered, batches, download_bits, bits, budget_bits, coding_seconds = row
            known = self._known[device_id]
            if _is_reading(download_bits):
                known.coding.see_download(download_bits, is_coded)
            if delivered:
                known.batches_per_step = batches if batches > 0 else math.nan
                self._app_uses_batches |= batches > 0
                if is_coded and _is_reading(bits):
                    known.coding.see_update(bits, budget_bits, coding_seconds)

    def has_speed_of(self, device_id: str) -> bool:
        return self._known.get(device_id, _UNSEEN).slowdown_readings > 0

    def outlook(self, devices: Fleet) -> Outlook:
        """What to expect of these devices. A slowdown shows as more samples."""
        rows = zip(devices.ids, devices.gain.tolist(), devices.update_bits.tolist(), strict=True)
        slowdown, bits, efficiency, top_bps, spent, gain, *fading = np.array(
            [self._estimate(*row) for row in rows]
        ).T
        latest = replace(
            devices,
            samples=devices.samples * slowdown,
            gain=gain,
            update_bits=bits,
            link_efficiency=devices.link_efficiency * efficiency,
            max_rate_bps=np.minimum(devices.max_rate_bps, top_bps),
            energy_budget_joules=np.maximum(devices.energy_budget_joules - spent, 0.0),
            slowdown=slowdown,
            **self._work_and_bytes(devices),
        )
        return Outlook(latest, *fading)

    def _work_and_bytes(self, devices: Fleet) -> dict[str, Any]:
        unseen = math.inf if self._app_uses_batches else math.nan
        rows = []
        for device_id, given in zip(devices.ids, devices.batches_per_step.tolist(), strict=True):
            known = self._known.get(device_id, _UNSEEN)
            batches, coding = known.batches_per_step, known.coding
            if batches is None:
                batches = given if given > 0 else unseen
            sizes = coding.update_bits, coding.least_update_bits, coding.download_bits
            rows.append((batches, *sizes, coding.coding_seconds))
        return dict(zip(_WORK_AND_BYTES, np.array(rows).T, strict=True))

    def _is_outage(self, device_id: str, gain: float) -> bool:
        track = self._known.get(device_id, _UNSEEN).gain
        usual = track.latest if track else self._first_gain.get(device_id, 0.0)
        return gain < _OUTAGE_SHARE * usual

    def _estimate(self, device_id: str, gain: float, bits: float) -> tuple[float, ...]:
        known = self._known.get(device_id, _UNSEEN)
        if gain != self._first_gain.get(device_id) and self._is_outage(device_id, gain):
            gain = known.gain.latest if known.gain else self._first_gain[device_id]
        fading = (gain, 0.0, 0.0, 0.0, 0)
        if track := known.gain:
            # A gain that is still the scenario's is not a new reading.
            gain = track.latest if gain == self._first_gain.get(device_id) else gain
            departure = track.departure(gain)
            fading = (gain, departure, track.step_variance, track.variance, track.steps_seen)
        if _is_reading(known.update_bits):
            bits = known.update_bits
        elif bits == self._first_bits.get(device_id):
            bits *= self._size_ratio
        link = known.link
        return known.slowdown, bits, link.efficiency, link.top_bps, known.spent_joules, *fading


_UNSEEN = _Known()


def _is_surprise(slowdown: float, forecast: float, variance: float) -> bool:
    spread = max(math.sqrt(variance), _LEAST_SPREAD)
    return abs(math.log(slowdown / forecast)) > _SURPRISE_SPREADS * spread


def _is_reading(value: float) -> bool:
    return 0 < value < math.inf
