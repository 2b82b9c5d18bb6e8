"""An example of a fedjoule policy."""

from fedjoule import Plan, Policy, Scenario


class EvenStretch(Policy):
    """Slow training and uploads by one common factor, until they fill the round."""

    access = "tdma"

    def __init__(self, max_stretch: float = 10.0) -> None:
        if not max_stretch >= 1:
            raise ValueError(f"max_stretch is {max_stretch}, but must be at least 1")
        self.max_stretch = max_stretch

    def plan(self, scenario: Scenario) -> Plan:
        room = scenario.deadline_seconds / self.min_duration_seconds(scenario)
        stretch = min(room, self.max_stretch)
        # Only the times are decided here. Frequencies, powers and energy follow from them.
        return Plan.build(
            scenario,
            "tdma",
            compute_seconds=stretch * scenario.min_compute_seconds.max(),
            upload_seconds=stretch * scenario.min_upload_seconds,
        )

    def min_duration_seconds(self, scenario: Scenario) -> float:
        # With this, fedjoule refuses a shorter deadline before it calls `plan`.
        one_round = scenario.min_compute_seconds.max() + scenario.min_upload_seconds.sum()
        return scenario.rounds * float(one_round)
