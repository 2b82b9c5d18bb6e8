"""Learn what compression really achieves and costs on one device."""

import math
from dataclasses import dataclass

# Coded sizes move from round to round, and drift as the model converges.
_WEIGHT = 0.4
# An update that comes this near to its budget was probably cut to fit it.
_NEAR_BUDGET = 0.7
_OVER_BUDGET = 1.1


@dataclass(slots=True)
class CodingEstimate:
    """Its fields are those of `Transfers`, and NaN until they have been seen."""

    update_bits: float = math.nan
    least_update_bits: float = math.nan
    download_bits: float = math.nan
    coding_seconds: float = math.nan
    holds_model: bool = False

    def see_download(self, bits: float, is_coded: bool) -> None:
        """A device's first model is no difference from an earlier one, so it says nothing."""
        if self.holds_model or not is_coded:
            self.download_bits = _blend(self.download_bits, bits) if is_coded else bits
        self.holds_model = True

    def see_update(self, bits: float, budget_bits: float, coding_seconds: float) -> None:
        """`budget_bits` is NaN or infinite where there was none."""
        if coding_seconds >= 0:
            self.coding_seconds = _blend(self.coding_seconds, coding_seconds)
        if bits > _OVER_BUDGET * budget_bits or bits < self.least_update_bits:
            self.least_update_bits = bits
        was_cut = bits >= _NEAR_BUDGET * budget_bits
        if not was_cut or bits > self.update_bits:
            self.update_bits = _blend(self.update_bits, bits)


def _blend(estimate: float, reading: float) -> float:
    return reading if math.isnan(estimate) else estimate + _WEIGHT * (reading - estimate)
