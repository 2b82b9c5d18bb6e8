"""A round's plan: building it, pricing it and verifying it."""

from fedjoule._plans.bare_round import bare_scenario, transfer_seconds_by_group, without_downloads
from fedjoule._plans.fastest import flat_out, plan_or_fastest
from fedjoule._plans.json_text import plan_json
from fedjoule._plans.plan import (
    MOST_DEVICES_DECODED,
    USUAL_WORK_CORRECTION,
    device_entries,
    plan_totals,
)
from fedjoule._plans.power_floor import raised_to_floor
from fedjoule._plans.savings import flat_out_reference
from fedjoule._plans.workload import reference_steps
