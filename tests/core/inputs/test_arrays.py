import pickle
from operator import attrgetter

import numpy as np
import pytest

import fedjoule
from fedjoule import Scenario
from fedjoule._files import scenario_to_dict
from support.files import SCENARIO, refusal, sample_document
from support.planning.scenarios import random_scenario

PAPER = fedjoule.load_scenario(SCENARIO)
KEYS = {
    name: value
    for section in ("training", "channel", "defaults")
    for name, value in sample_document()[section].items()
}
POINTS = [(1.5e9, 4.9, 5200), (2.4e9, 7.4, 6800)]


@pytest.mark.parametrize(
    "distance",
    [[100, 150, 200], (100.0, 150, "0.2 km"), np.arange(100, 250, 50), range(100, 250, 50)],
)
def test_arrays_give_the_scenario_of_the_file(distance):
    built = Scenario.from_arrays(**KEYS, id=np.array(PAPER.devices.ids), distance=distance)
    assert scenario_to_dict(built) == scenario_to_dict(PAPER)


def test_devices_are_named_and_the_callers_array_stays_theirs():
    gain = np.array([1e-9, 1e-10])
    fleet = Scenario.from_arrays(**KEYS, id=None, gain=gain).devices
    gain[0] = 1
    assert fleet.ids == ("device-0", "device-1")
    assert fleet.gain.tolist() == [1e-9, 1e-10]


@pytest.mark.parametrize(
    "name",
    [
        "devices.gain",
        "devices.is_measured",
        "work_samples",
        "min_compute_seconds",
        "min_upload_seconds",
    ],
)
def test_a_policy_cannot_change_a_scenarios_arrays(name):
    array_of = attrgetter(name)
    for array in (array_of(PAPER), array_of(pickle.loads(pickle.dumps(PAPER)))):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_operating_points_are_shared_or_per_device():
    keys = KEYS | {"distance": [9, 9], "idle_power": "2 W"}
    shared = Scenario.from_arrays(**keys, operating_points=np.array(POINTS)).devices
    mixed = Scenario.from_arrays(**keys, operating_points=[None, POINTS]).devices
    assert shared.points_of(0) == shared.points_of(1) == mixed.points_of(1) == tuple(POINTS)
    assert mixed.is_measured.tolist() == [False, True]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"distance": [1, 2], "samples": [1, 2, 3]}, "values for"),
        ({"gain": np.array([1e-9, -90])}, "device 2 (device-1), gain: -90 without a unit"),
        ({"distance": [1, np.nan]}, "device 2 (device-1), distance: missing"),
        ({"distance": [1, True]}, "not true or false"),
        ({"distance": [1, 10**400]}, "too large"),
        ({"distance": np.ones((2, 2))}, "expected a number or text"),
        ({"distance": []}, "there must be from 1"),
        ({"distance": 1, "rounds": [1, 2]}, "rounds: expected a number"),
        ({"distanse": 1}, "Did you mean distance?"),
        ({"distance": 1, "id": ["a", "a"]}, "duplicate id"),
        ({"distance": 1, "policies": {"fedl": {"f": print}}}, "an option cannot be"),
        ({"distance": 1, "policies": {"fedl": {1: 2}}}, "must be text"),
    ],
)
def test_arrays_are_checked_as_a_file_is(keys, expected):
    assert expected in refusal(Scenario.from_arrays, **KEYS | keys)


@pytest.mark.parametrize(
    "change",
    [
        {"deadline": "200 s"},
        {"rounds": np.int64(7), "objective": "total"},
        {"max_power": "23 dBm"},
        {"max_power": np.float32(0.5)},
        {"samples": [1, 2, 3]},
        {"bandwidth": "1 MHz", "steps_key": "epochs"},
        {"path_loss_exponent": 3.5},
        {"distance": [70, 80, "1 km"]},
        {"distance": np.arange(1, 4), "reference_gain": "-40 dB", "idle_power": (1, 2.5, 0)},
        {"distance": None, "gain": ["-80 dB", 1e-9, "-99 dB"]},
        {"id": ["a", "b"], "distance": [5, 6]},
        {"operating_points": POINTS, "idle_power": 2},
        {"selection": "fedcs", "policies": {"fedl": {"time_price": 2}}},
    ],
    ids=lambda change: "+".join(change),
)
def test_a_replaced_key_gives_what_building_with_it_gives(change):
    keys = KEYS | {"distance": [100, 150, 200], "deadline": "1.5x"}
    old = Scenario.from_arrays(**keys)
    before = scenario_to_dict(old)
    new, built = old.replace(**change), Scenario.from_arrays(**keys | change)
    assert scenario_to_dict(new) == scenario_to_dict(built) != before
    assert new.deadline_seconds == built.deadline_seconds
    assert list(new.devices) == list(built.devices)
    assert scenario_to_dict(old) == before


def test_a_new_gain_replaces_the_distance_and_only_distances_follow_the_path_loss():
    assert np.isnan(PAPER.replace(gain="-80 dB").devices.distance_meters).all()
    assert PAPER.replace(gain=1e-8).replace(distance=10).devices.gain == pytest.approx([1e-6] * 3)
    mixed = PAPER.replace(distance=[10, None, 10], gain=[None, 0.5, None])
    assert mixed.replace(path_loss_exponent=1).devices.gain == pytest.approx([1e-4, 0.5, 1e-4])


def test_a_cubic_key_leaves_measured_devices_alone():
    old = random_scenario(1, 4, "mixed")
    new = old.replace(max_frequency="1 GHz")
    assert new.devices[0] == old.devices[0]
    assert new.devices[1].max_frequency_hertz == 1e9


def test_a_change_that_is_wrong_or_would_do_nothing_is_refused():
    measured = random_scenario(1, 2, True)
    assert "max_power: the unit MW" in refusal(PAPER.replace, max_power="2 MW")
    assert "both a distance and a gain" in refusal(PAPER.replace, distance=9, gain=1e-9)
    assert "gives a gain outside" in refusal(PAPER.replace, distance="1 cm")
    assert "device 2 (middle), samples" in refusal(PAPER.replace, samples=[1, 0, 1])
    assert "has 2 values for 3 devices" in refusal(PAPER.replace, samples=[1, 2])
    assert "Did you mean deadline?" in refusal(PAPER.replace, dedline=3)
    assert "differs among the old devices" in refusal(PAPER.replace, id=["a"])
    assert "would change nothing" in refusal(measured.replace, capacitance=1e-30)
    assert "would change nothing" in refusal(measured.replace, path_loss_exponent=2)
    assert "below the idle_power" in refusal(measured.replace, idle_power="900 W")


def test_a_scenario_shows_itself_with_ids_as_text():
    scenario = Scenario.from_arrays(**KEYS, id=[f"<b>{row}" for row in range(12)], distance=100)
    assert repr(scenario) == "<Scenario: 12 devices, 20 rounds of 25 steps, deadline 166 s>"
    html = scenario._repr_html_()
    assert "<td>&lt;b&gt;0</td><td>1000</td><td>-90 dB</td>" in html
    assert "<b>" not in html and "and 2 more" in html


@pytest.mark.parametrize("unit", ["m", "ns"])
def test_a_timedelta_is_not_taken_for_a_count_of_seconds(unit):
    with pytest.raises(fedjoule.InputError, match="not a timedelta64"):
        random_scenario(0, 2).replace(deadline=np.timedelta64(200, unit))
