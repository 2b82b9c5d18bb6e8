import math
from dataclasses import replace

import pytest

from fedjoule import Device, OperatingPoint
from fedjoule_orchestrator._devices.specs import reported_device, within_link
from fedjoule_proto._wire.conversions import specs_to_wire
from fedjoule_proto.v1.agent_pb2 import LinkLimits

RADIO = {"id": "a", "samples": 100, "update_bits": 1e6, "gain": 1e-9, "max_power_watts": 0.1}
LAW = {"flops_per_sample": 1e6, "flops_per_cycle": 2, "max_frequency_hertz": 2e9}
CUBIC = Device(**RADIO, **LAW, capacitance=1e-27)
POINTS = (OperatingPoint(1e9, 3, 100), OperatingPoint(1.5e9, 4, 180), OperatingPoint(2e9, 6, 170))
MEASURED = Device(**RADIO, idle_power_watts=2, operating_points=POINTS)


def report(listed, **specs):
    return reported_device(listed, specs_to_wire(specs))


def test_what_is_not_reported_stays_as_listed():
    assert report(CUBIC) == CUBIC
    assert report(MEASURED, max_frequency_hertz=3e9) == MEASURED
    assert report(CUBIC, max_power_watts=0.05).max_power_watts == 0.05


def test_a_report_can_change_the_kind_of_device():
    assert report(CUBIC, operating_points=POINTS, idle_power_watts=2) == MEASURED
    assert report(MEASURED, **LAW, capacitance=1e-27, idle_power_watts=0) == CUBIC


def test_plans_can_use_only_frequencies_that_exist():
    points = report(CUBIC, frequencies_hertz=[1e9, 2e9, 2.4e9]).operating_points
    assert points == (pytest.approx((1e9, 1, 2000)), pytest.approx((2e9, 8, 4000)))
    points = report(MEASURED, frequencies_hertz=[1.0056e9, 2e9]).operating_points
    assert [point.frequency_hertz for point in points] == [1.0056e9, 2e9]


def test_a_device_of_fixed_speed_has_one_point():
    assert report(MEASURED, fixed_speed=True).operating_points == (POINTS[1],)
    assert report(CUBIC, fixed_speed=True).operating_points == (pytest.approx((2e9, 8, 4000)),)


def test_a_reported_idle_power_keeps_the_listed_power_above_idle():
    points = report(MEASURED, idle_power_watts=3.5).operating_points
    assert [point.power_watts for point in points] == [4.5, 5.5, 7.5]


@pytest.mark.parametrize(
    "specs",
    [
        {"samples": math.nan},
        {"max_power_watts": -1},
        {"frequencies_hertz": [math.inf]},
        {"frequencies_hertz": [7e8]},
        {"operating_points": [OperatingPoint(1e9, 1, 0)]},
    ],
)
def test_an_impossible_report_is_refused(specs):
    with pytest.raises(ValueError, match=r"\w"):
        report(MEASURED, **specs)


def clocks(cpu, gpu, memory, watts, speed):
    knobs = {"gpu_frequency_hertz": gpu, "memory_frequency_hertz": memory}
    return OperatingPoint(cpu, watts, speed, **knobs)


FASTEST, LOW_CPU = clocks(2e9, 9e8, 2e9, 20, 200), clocks(1e9, 9e8, 2e9, 18, 190)
LOW_GPU, LOW_MEMORY = clocks(1e9, 5e8, 2e9, 11, 120), clocks(1e9, 9e8, 1e9, 15, 170)
JETSON = Device(
    **RADIO, idle_power_watts=2, operating_points=(LOW_GPU, LOW_MEMORY, LOW_CPU, FASTEST)
)
CPU = {"name": "frequency_hertz", "values": [1e9, 2e9]}
GPU = {"name": "gpu_frequency_hertz", "values": [5e8, 9e8]}
MEMORY = {"name": "memory_frequency_hertz", "values": [2e8, 2e9], "is_continuous": True}


def settings(**specs):
    return [tuple(p.setting[:3]) for p in report(JETSON, **specs).operating_points]


def test_knobs_are_planned_only_as_far_as_the_agent_can_set_them():
    assert report(JETSON, knobs=[CPU, GPU, MEMORY], fixed_speed=True) == JETSON
    assert settings(knobs=[CPU, GPU]) == [(1e9, 5e8, None), (1e9, 9e8, None), (2e9, 9e8, None)]
    assert settings(knobs=[GPU, MEMORY]) == [(2e9, 9e8, 2e9)]
    capped = GPU | {"values": [3e8, 5.02e8]}
    assert settings(knobs=[CPU, capped, MEMORY]) == [(1e9, 5.02e8, 2e9)]
    with pytest.raises(ValueError, match=r"gpu_frequency_hertz from 1e\+08 to 2e\+08"):
        settings(knobs=[CPU, GPU | {"values": [1e8, 2e8]}])


def test_an_agent_that_knows_no_knobs_is_planned_by_its_cpu_alone():
    assert settings(frequencies_hertz=[1e9, 2e9]) == [(1e9, None, None), (2e9, None, None)]
    assert settings(fixed_speed=True) == [(2e9, None, None)]


def test_a_peer_that_knows_no_knobs_reads_a_table_with_one_point_a_frequency():
    message = specs_to_wire({"operating_points": JETSON.operating_points})
    assert [(p.frequency_hertz, p.power_watts) for p in message.operating_points] == [
        (1e9, 18),
        (2e9, 20),
    ]


@pytest.mark.parametrize(
    ("reported_watts", "planned_watts"),
    [(0, 0.01), (0.001, 0.01), (0.05, 0.05), (math.inf, 0.1), (-1, 0.01), (math.nan, 0.01)],
)
def test_the_higher_floor_holds_up_to_the_top_power(reported_watts, planned_watts):
    listed = replace(CUBIC, min_power_watts=0.01)
    assert report(listed, min_power_watts=reported_watts).min_power_watts == planned_watts
    link = LinkLimits(min_power_watts=reported_watts)
    assert within_link(listed, link).min_power_watts == planned_watts


@pytest.mark.parametrize(
    ("known", "expected_bps", "planned_bps"),
    [
        ({}, 1e6, 1e6),
        ({}, None, math.inf),
        ({}, math.nan, math.inf),
        ({"max_rate_bps": 5e7}, 1e6, 5e7),
        ({"link_efficiency": 0.3}, 1e6, math.inf),
    ],
)
def test_a_links_usual_rate_holds_only_where_no_other_is_known(known, expected_bps, planned_bps):
    link = LinkLimits(expected_rate_bps=expected_bps)
    assert within_link(replace(CUBIC, **known), link).max_rate_bps == planned_bps
