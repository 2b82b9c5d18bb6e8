"""No selection."""

from collections.abc import Sequence

import numpy as np

from fedjoule import Scenario, Selector


class Everyone(Selector):
    """Every available device takes part in every round."""

    def select(self, scenario: Scenario, random: np.random.Generator) -> Sequence[str]:
        return scenario.devices.ids
