"""Policies that give three devices uneven work, flat out."""

import fedjoule


class Uneven(fedjoule.Policy):
    def plan(self, scenario):
        config = [{"bonus": 5}, {}, {}]
        return fedjoule.Plan.build(
            scenario, local_steps=[3, 1, 0], config=config, work_correction=0
        )


class Parts(fedjoule.Policy):
    def plan(self, scenario):
        return fedjoule.Plan.build(
            scenario, local_steps=[2.4, 0.5, 2], work_correction=0, stops_on_time=True
        )


class Corrected(fedjoule.Policy):
    def plan(self, scenario):
        return fedjoule.Plan.build(scenario, local_steps=[2, 2, 1], work_correction=1)


class Late(fedjoule.Policy):
    """The third device works only in the last round."""

    def plan(self, scenario):
        steps = [2, 2, int(scenario.rounds == 1)]
        return fedjoule.Plan.build(scenario, local_steps=steps, work_correction=0)
