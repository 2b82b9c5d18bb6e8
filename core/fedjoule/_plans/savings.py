"""What every saving is measured against, so that plans, comparisons and runs agree."""

from fedjoule._plans.fastest import flat_out
from fedjoule._plans.plan import Plan, workload

_SAME_WORK = 0.99


def flat_out_reference(plan: Plan) -> Plan:
    """The same round at top speed and full power, as the scenario would have it.

    A plan that keeps the total work is credited for how it shares that out and codes it. Otherwise
    the reference has the plan's own work and bytes: what those are worth shows only in accuracy.
    """
    scenario = plan.scenario
    if workload(plan).is_even and plan.compression == (scenario.compression or "none"):
        return flat_out(plan)
    samples = float((plan.local_steps * scenario.devices.samples).sum())
    if scenario.target_accuracy is None and samples >= _SAME_WORK * scenario.work_samples.sum():
        return flat_out(Plan.build(scenario, plan.access))
    return flat_out(plan)
