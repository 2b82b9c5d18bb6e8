"""When a real device learns from its rounds, and what it saves and reports."""

import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from fedjoule import Device, OperatingPoint, Setting
from fedjoule._control import Assignment, ComputeStep
from fedjoule_agent._hardware.hardware import SentFolder
from fedjoule_agent._hardware.profile import Point, Profile, save_profile
from fedjoule_agent._learning import from_rounds
from fedjoule_agent._learning.from_rounds import LearningFromRounds, Training
from fedjoule_agent.drivers import _system
from fedjoule_compat._identity import identify_app
from fedjoule_proto._wire import specs_from_wire
from fedjoule_proto.v1.agent_pb2 import EnergyReport, Outcome, PhaseEnergy
from fedjoule_proto.v1.common_pb2 import AppIdentity
from support.fakes.hardware import put
from support.fakes.jetson import IDLE_WATTS, JetsonKernel, law, make_jetson, write_jetson_app

pytest_plugins = ["support.fakes.board_fixtures"]

SAMPLES, TOP = 10_000, Setting(2e9, 1.3e9, 2.1e9)
PLANNED = Assignment(
    device=Device(
        id="jetson",
        samples=SAMPLES,
        update_bits=1,
        gain=1,
        max_power_watts=1,
        operating_points=(OperatingPoint(2e9, 20, 1000),),
    ),
    access="tdma",
    local_steps=1,
    slowdown=1,
    compute=(ComputeStep.at(TOP, 10),),
    **dict.fromkeys(("power_watts", "rate_bps", "bandwidth_hertz", "noise_watts"), 1),
    upload_start_seconds=10,
    sets_cpu=True,
    sets_radio=False,
    adapts=True,
    time_price_watts=None,
    compute_price_watts=None,
    trial_seconds=20,
)


@pytest.fixture(name="kernel")
def jetson_kernel(board, monkeypatch):
    monkeypatch.setattr(_system, "os", kernel := JetsonKernel())
    monkeypatch.setattr(from_rounds, "mean_watts", lambda meter: meter.read().watts)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    make_jetson(board), write_jetson_app(board, SAMPLES)
    return kernel


class Agent:
    """Each round runs at its first setting throughout, by the fake Jetson's law."""

    def __init__(self, hardware):
        self.hardware, self.learning = hardware, LearningFromRounds(hardware)
        self.learning.start()
        self.trials, self.outcomes = [], []

    def play(self, rounds, planned=PLANNED, pace=1.0, coverage=1.0):
        for _ in range(rounds):
            assignment = self.learning.steer(planned)
            setting = assignment.compute[0].setting
            self.trials += [setting] * (assignment is not planned)
            holds = self.hardware.holds(setting, self.hardware.set_setting(setting))
            speed, watts = law(
                *(value or top for value, top in zip(setting, TOP[:3], strict=False))
            )
            seconds = SAMPLES / speed / pace
            phase = PhaseEnergy(phase="compute", seconds=seconds, joules=watts * seconds)
            training = Training({setting: seconds}, [0.004], 1, SAMPLES, holds)
            outcome = Outcome(slowdown=9)
            self.learning.finish(training, EnergyReport(coverage=coverage, phases=[phase]), outcome)
            self.outcomes.append(outcome)
        return self


@pytest.fixture
def start(board, open_board):
    agents = []

    def start_agent(config=""):
        for agent in agents:
            agent.hardware.close()
        agents.append(Agent(open_board(config, board.root / "app")))
        return agents[-1]

    return start_agent


def saved(board):
    return json.loads((board.state / "profile.json").read_text())


def test_a_device_reports_and_saves_each_trial_and_the_next_agent_goes_on(board, start):
    first = start().play(9)
    assert (first.trials[0], len(set(first.trials))) == (TOP, 8)
    specs = specs_from_wire(first.outcomes[-1].specs)
    assert {point.setting for point in specs["operating_points"]} == set(first.trials)
    assert (specs["idle_power_watts"], specs["switch_seconds"]) == (IDLE_WATTS, 0.004)
    assert first.outcomes[-1].slowdown == pytest.approx(1, abs=0.05)
    assert saved(board)["learnt"]["trials_left"] == 22

    second = start()
    assert second.hardware.reported_specs()["operating_points"] == specs["operating_points"]
    assert len({*first.trials, *second.play(30).trials}) == len(saved(board)["points"]) == 30
    assert not second.outcomes[-1].HasField("specs")


def test_nothing_is_tried_where_it_is_not_wanted_or_cannot_be_read(board, start, caplog):
    assert start("[device]\nexplore = false").play(3).trials == []
    assert start().play(3, replace(PLANNED, trial_seconds=None)).trials == []
    assert start().play(3, replace(PLANNED, has_listed_table=True)).trials == []
    assert start().play(3, pace=50).trials == []
    assert start().play(9, coverage=0.5).trials == [TOP] * 3
    assert "stops trying settings" in caplog.text
    shutil.rmtree(board.sys / "class/hwmon")
    assert start().play(3).trials == []
    assert not (board.state / "profile.json").exists()


def test_each_sent_app_has_its_own_profile_and_the_devices_stays(board, start):
    def follow(app):
        agent.hardware.follow_app(app and SentFolder(app, board.root / "app"))
        agent.learning.start_over()
        return agent.hardware.reported_specs()

    agent, other = start().play(5), AppIdentity(name="other", fingerprint="../1")
    own, own_file = agent.hardware.reported_specs(), saved(board)
    unknown = agent.hardware.specs_for_app(other)
    assert follow(other) == unknown and "operating_points" not in unknown
    assert unknown["idle_power_watts"] == IDLE_WATTS
    learnt = agent.play(4, pace=0.5).hardware.reported_specs()
    speeds = [max(p.samples_per_second for p in s["operating_points"]) for s in (own, learnt)]
    assert speeds[1] == pytest.approx(speeds[0] / 2, rel=0.05)

    assert follow(None) == own == follow(identify_app(board.root / "app"))
    assert saved(board) == own_file
    assert start().hardware.specs_for_app(other) == learnt


def test_a_stale_profile_is_learnt_anew_and_kept(board, start):
    start().play(4)
    old = saved(board)
    put(board.root / "app", **{"more.py": ""})
    assert len(start().play(3, replace(PLANNED, has_listed_table=True)).trials) == 2
    assert len(saved(board)["points"]) == 2
    assert json.loads((board.state / "profile.json.old").read_text()) == old


def test_a_profile_is_stale_once_a_knob_cannot_reach_its_points(board, start, caplog):
    start().play(3).hardware.close()
    put(board.sys / "class/devfreq/17000000.gpu", max_freq=900_000_000)
    assert start().hardware.survey.profile is None
    assert "is stale: the GPU's clock has other limits now" in caplog.text


def test_a_calibrated_table_is_corrected_for_a_load_but_not_written_over(board, start, caplog):
    points = [Point.at(s, *law(*s[:3])) for s in (Setting(8e8, 7e8, 1.4e9), TOP)]
    conditions = start().hardware.survey.conditions
    profile = Profile(setting=conditions, trains_on_gpu=True, idle_watts=3, points=tuple(points))
    save_profile(profile, board.state / "profile.json")
    calibrated, agent = saved(board), start().play(10)
    assert agent.trials == []
    assert not any(outcome.HasField("specs") for outcome in agent.outcomes)

    table = specs_from_wire(agent.play(3, pace=0.7).outcomes[-1].specs)["operating_points"]
    assert table[-1].samples_per_second == pytest.approx(700, rel=0.02)
    assert "now trains at 70% of the speed" in caplog.text
    assert saved(board) == calibrated


def test_a_knob_that_is_refused_in_a_round_is_left_out_from_the_next(kernel, start):
    kernel.unwritable["rate"] = errno.EPERM
    agent = start().play(4)
    assert [knob.name for knob in agent.outcomes[0].specs.knobs] == [
        "gpu_frequency_hertz",
        "frequency_hertz",
    ]
    assert [trial.memory_frequency_hertz for trial in agent.trials] == [None] * 3


def test_a_fit_that_fails_costs_no_round(start, monkeypatch, caplog):
    agent = start().play(3)
    monkeypatch.setattr(np.linalg, "solve", Mock(side_effect=np.linalg.LinAlgError("singular")))
    assert len(agent.play(3).trials) == 3
    assert "stops learning its table" in caplog.text


def test_a_profile_of_version_2_opens_whole(board, start):
    stored = json.loads((Path(__file__).parents[2] / "project/stored/2/profile.json").read_text())
    # What it holds for depends on the machine that runs the test.
    conditions = start().hardware.survey.conditions
    stored["setting"] |= {
        "hardware": conditions.hardware,
        "app_fingerprint": conditions.app_fingerprint,
    }
    put(board.state, **{"profile.json": json.dumps(stored)})
    agent = start()
    specs = agent.hardware.reported_specs()
    assert [point._asdict() for point in specs["operating_points"]] == stored["points"]
    assert (specs["switch_seconds"], specs["idle_power_watts"]) == (0.004, 3)
    agent.play(2)
    assert saved(board)["trials"][:-1] == stored["trials"]
