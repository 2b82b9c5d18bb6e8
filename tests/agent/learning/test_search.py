"""The search and the learner, on a made-up Jetson whose every reading has 3% of noise."""

from collections import defaultdict

import numpy as np
import pytest

from fedjoule import Device, Setting
from fedjoule._control import Assignment, ComputeStep, Pacer
from fedjoule._model import point_at
from fedjoule_agent._learning.learner import Learner, RoundReading
from fedjoule_agent._learning.search import Search, Trial, front
from support.fakes.jetson import IDLE_WATTS, law, settings

SETTINGS = settings(np.linspace(2e8, 2e9, 16).tolist(), np.linspace(2e8, 1.3e9, 12))
TRUTH = {setting: Trial(setting, *law(*setting[:3])) for setting in SETTINGS}
TOP_SPEED = max(trial.samples_per_second for trial in TRUTH.values())
# Ten seconds flat out.
SAMPLES = 10 * TOP_SPEED


def noise(random):
    return 1 + 0.03 * random.standard_normal()


def joules(table, deadline, truth=TRUTH):
    """What a sample truly takes, in the mix of this table's corners that meets the deadline."""
    _, speeds, watts = zip(
        *sorted((truth[c.setting] for c in front(table)), key=speed), strict=True
    )
    needed = max(TOP_SPEED / deadline, speeds[0])
    return np.interp(needed, speeds, watts, right=np.inf) / needed


def speed(trial):
    return trial.samples_per_second


def excess(table, deadline, truth=TRUTH):
    return joules(table, deadline, truth) / joules(list(truth.values()), deadline, truth)


def test_thirty_trials_find_the_front_of_768_settings():
    worst = []
    for seed in range(10):
        random, search = np.random.default_rng(seed), Search(SETTINGS, IDLE_WATTS)
        for _ in range(30):
            setting, rate, watts = TRUTH[search.suggest()]
            search.record(Trial(setting, rate * noise(random), watts * noise(random)))
        assert len(search.table()) == 30
        worst.append(max(excess(search.table(), deadline) for deadline in (1.2, 1.5, 3)))
    assert np.mean(worst) <= 1.03
    assert max(worst) <= 1.05
    assert excess([TRUTH[search.highest]], 3) > 1.3


@pytest.mark.parametrize("seed", range(12))
def test_senseless_readings_never_break_the_search(seed):
    random = np.random.default_rng(seed)
    few = [SETTINGS[row] for row in random.choice(len(SETTINGS), 1 + seed, replace=False)]
    search = Search(few, random.choice([0, 1, 100]))
    search.rule_out(few[0])
    while setting := search.suggest():
        search.record(Trial(setting, *np.exp(random.normal(0, seed % 4, 2))))
    assert {trial.setting for trial in search.table()} == set(few[1:])
    assert all(0 < value < np.inf for trial in search.table() for value in trial[1:])


class Rounds:
    """A device that follows the cheapest point of its table that is fast enough, or a trial."""

    def __init__(self, seed=0, learner=None):
        self.learner = learner or Learner(SETTINGS, IDLE_WATTS)
        self.random, self.truth = np.random.default_rng(seed), TRUTH
        self.seconds, self.trials, self.drifts = [], 0, []

    def play(self, rounds, allowed_seconds=15.0):
        for _ in range(rounds):
            planned = self._plan(allowed_seconds)
            assignment = self.learner.steer(planned, SAMPLES)
            self.trials += assignment is not planned
            pacer, now, left, seconds = Pacer(assignment), 0.0, SAMPLES, defaultdict(float)
            while left > 1e-6:
                pace = pacer.update(now)
                rate = speed(self.truth[pace.setting])
                lasts = min(left / rate, (pace.until_seconds or np.inf) - now)
                seconds[pace.setting] += lasts
                now, left = now + lasts, left - rate * lasts
            watts = sum(self.truth[s].power_watts * t for s, t in seconds.items()) / now
            self.learner.observe(
                RoundReading(seconds, SAMPLES * noise(self.random), watts * noise(self.random))
            )
            self.seconds.append(now)
            self.drifts += filter(None, [self.learner.drift])
        return self

    def _plan(self, allowed_seconds):
        table = self.learner.search.table() or [TRUTH[SETTINGS[-1]]]
        enough = [each for each in table if speed(each) * (allowed_seconds or 0) >= SAMPLES * 1.05]
        best = min(enough or table[-1:], key=lambda each: each.power_watts / speed(each))
        points = tuple(point_at(setting, watts, rate) for setting, rate, watts in table)
        radio = {"update_bits": 1, "gain": 1, "max_power_watts": 1}
        return Assignment(
            device=Device(id="", samples=SAMPLES, operating_points=points, **radio),
            access="tdma",
            local_steps=1,
            slowdown=1,
            compute=(ComputeStep.at(best.setting, SAMPLES / speed(best)),),
            **dict.fromkeys(("power_watts", "rate_bps", "bandwidth_hertz", "noise_watts"), 1),
            upload_start_seconds=SAMPLES / speed(best),
            sets_cpu=True,
            sets_radio=True,
            adapts=False,
            time_price_watts=None,
            compute_price_watts=None,
            trial_seconds=allowed_seconds,
        )

    def change(self, speed_of, watts_factor=1.0):
        self.truth = {s: Trial(s, speed_of(v), w * watts_factor) for s, v, w in TRUTH.values()}
        return self


@pytest.mark.parametrize("seed", range(3))
def test_a_device_learns_within_the_time_that_it_is_lent_and_then_stops(seed):
    rounds = Rounds(seed).play(130)
    assert max(rounds.seconds[:30]) <= 15
    assert (rounds.trials, rounds.drifts) == (30, [])
    assert excess(rounds.learner.search.table(), 1.5) <= 1.05


def test_nothing_is_tried_without_leave_or_without_slack():
    assert Rounds().play(5, None).trials == 0
    assert Rounds().play(5, 10.1).trials == 1


def test_much_more_slack_is_a_reason_to_try_more():
    rounds = Rounds().play(35, 13.0)
    assert rounds.play(10, 14.0).trials == 30
    assert rounds.play(10, 30.0).trials == 36


def test_a_trial_that_is_far_slower_than_expected_is_cut_short():
    rounds = Rounds().play(1).change(lambda rate: rate if rate == TOP_SPEED else rate / 100)
    # Left to finish, it would take over 1,000 s. It may cost the time that it was lent.
    assert max(rounds.play(6).seconds) <= 15 + 10


def test_one_stall_changes_nothing():
    rounds = Rounds().play(35).change(lambda rate: rate / 3).play(1).change(float).play(10)
    assert rounds.drifts == []


def test_another_load_is_noticed_and_the_table_is_scaled():
    rounds = Rounds().play(35).change(lambda rate: rate * 0.8, 1.1).play(4, 20.0)
    assert rounds.drifts == [pytest.approx((0.8, 1.1), rel=0.08)]
    for setting, *learnt in front(rounds.play(8, 18.0).learner.search.table()):
        assert learnt == pytest.approx(rounds.truth[setting][1:], rel=0.08)
    assert rounds.trials <= 30 + 4 + 6


def test_heat_that_holds_only_the_top_back_starts_the_search_again():
    rounds = Rounds().play(35, 12.0).change(lambda rate: min(rate, 0.62 * TOP_SPEED))
    rounds.play(4, 12.0).play(45, 25.0)
    assert rounds.drifts
    for setting, learnt_speed, _ in front(rounds.learner.search.table()):
        assert learnt_speed == pytest.approx(speed(rounds.truth[setting]), rel=0.1)
    assert excess(rounds.learner.search.table(), 2.5, rounds.truth) <= 1.06


def test_a_gpus_five_trials_stay_among_its_limits():
    limits = [Setting(1e9, power_limit_watts=watts) for watts in range(100, 251, 25)]
    search = Search(limits)
    for _ in range(5):
        watts = (setting := search.suggest()).power_limit_watts
        search.record(Trial(setting, min(watts - 45, 100 + (watts - 145) / 5), 0.95 * watts))
    assert front(search.table())[0].setting.power_limit_watts in (125, 150)


@pytest.mark.parametrize("lucky", range(1, 5))
def test_where_no_limit_binds_the_readings_decide_and_not_a_trend(lucky):
    search = Search([Setting(1e9, power_limit_watts=watts) for watts in range(100, 251, 25)])
    for number in range(5):
        search.record(Trial(search.suggest(), 110 if number == lucky else 100, 40))
    assert [corner.setting for corner in front(search.table())] == [search.trials[lucky].setting]


def test_the_same_readings_lead_to_the_same_trial_after_a_restart():
    search, restarted = Search(SETTINGS, IDLE_WATTS), Search(SETTINGS, IDLE_WATTS)
    for _ in range(8):
        search.record(TRUTH[search.suggest()])
    restarted.replace_trials(search.trials)
    assert (restarted.suggest(), restarted.table()) == (search.suggest(), search.table())
