"""Simulated runs over several cells, with wired devices among them."""

from dataclasses import replace

import numpy as np
import pytest

import fedjoule
from support.planning.rounds import as_planned, controller_for
from support.planning.scenarios import random_scenario
from support.planning.shared_cells import in_cells

POLICIES = (
    "joint-tdma",
    "pipelined-tdma",
    "joint-noma",
    "joint-fdma",
    "governor",
    "min-delay-tdma",
)


def lab(seed=0, *, plans_downloads=False, cells=("", "east", None, "east")):
    scenario = random_scenario(seed, 7, "mixed")
    if plans_downloads:
        scenario = replace(scenario, channel=replace(scenario.channel, download_rate_bps=5e7))
    return in_cells(scenario, *cells).replace(rounds=5, deadline="1.5x")


@pytest.mark.parametrize("plans_downloads", [False, True])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_still_world_goes_as_planned(policy, plans_downloads):
    scenario = lab(plans_downloads=plans_downloads)
    planned, result = (
        fedjoule.plan(scenario, policy),
        fedjoule.simulate(scenario, policy, open_loop=True),
    )
    assert result.duration_seconds == pytest.approx(planned.duration_seconds, rel=1e-5)
    assert result.energy_joules == pytest.approx(planned.energy_joules, rel=1e-5)


@pytest.mark.parametrize("policy", [*POLICIES[:4], "balanced"])
def test_the_deadline_holds_in_fades_and_a_wire_is_never_slowed(policy):
    for seed, cells in enumerate([("", "east", None, "east"), (None,)]):
        scenario, records = lab(seed, cells=cells), []
        result = fedjoule.simulate(
            scenario, policy, fading_db=2, jitter=0.05, seed=seed, on_round=records.append
        )
        assert (
            result.met_deadline
            and np.isfinite([result.energy_joules, result.flat_out_joules]).all()
        )
        for record in records:
            wired = scenario.devices.is_wired & record.delivered
            assert record.granted_rate_bps[wired] == pytest.approx(940e6)
            assert not record.power_watts[wired].any()


@pytest.mark.parametrize(
    ("bits", "seconds", "rate_bps"),
    [
        (1e9, [10, 10], 940e6),
        (1e9, [10, 20, 10], 100e6),
        (1e9, [10, 10, 10, 2], 500e6),
        (1e9, [10, 10, 10, 0.5], 940e6),
        # These are a busy host's delays.
        (1e5, [0.05] * 4, 940e6),
    ],
)
def test_a_wire_is_planned_at_the_best_of_its_last_three_uploads(bits, seconds, rate_bps):
    scenario = lab(cells=(None,))
    devices = scenario.devices.with_columns(update_bits=bits)
    controller = controller_for(scenario.with_devices(devices))
    for round, each in enumerate(seconds):
        round_plan = controller.plan_round(devices, round)
        controller.observe(as_planned(round_plan, round, upload_seconds=np.full(7, float(each))))
    assert controller.plan_round(devices, len(seconds)).plan.rate_bps == pytest.approx(rate_bps)


def test_a_trace_needs_no_gain_and_no_rows_for_a_wired_device(tmp_path):
    scenario = in_cells(random_scenario(0, 4), None, "", None, None).replace(
        rounds=2, deadline="3x"
    )
    rows = ["round,id,gain,slowdown"]
    rows += [f"{round},{rest}" for round in (1, 2) for rest in ("d1,1e-9,1", "d2,,2", "d3,1e-3,1")]
    (path := tmp_path / "trace.csv").write_text("\n".join(rows))
    records = []
    assert fedjoule.simulate(scenario, trace=path, on_round=records.append).met_deadline
    assert records[1].slowdown == pytest.approx([1, 1, 2, 1], rel=1e-3)
    assert records[1].gain == pytest.approx([np.nan, 1e-9, np.nan, np.nan], nan_ok=True, abs=0)
    path.write_text("\n".join(rows).replace("2,d1,1e-9", "2,d1,"))
    with pytest.raises(fedjoule.InputError, match="line 5, gain"):
        fedjoule.simulate(scenario, trace=path)
