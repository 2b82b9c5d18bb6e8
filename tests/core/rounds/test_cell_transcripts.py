"""The rules of cells, as transcripts: `time  run  what happens  ->  what its machine does`.

Each run has devices a, b and c, planned to train for 4 s and then to upload for 2 s each, in that
order within each cell. `tdma in east west wire` starts a round with one in each of those places.
"""

from dataclasses import replace

import numpy as np
import pytest

import fedjoule
from fedjoule._control.orders import UploadRequest
from fedjoule._control.round_plan import RoundPlan, assign
from fedjoule._rounds import (
    Airtime,
    CellIdentity,
    ChannelQueue,
    Punctuality,
    QueuedUploads,
    RoundMachine,
    RoundRules,
    events,
    planned_uploads,
)
from support.planning.scenarios import paper_scenario
from support.planning.shared_cells import in_cells


def round_in(cells, access):
    scenario = paper_scenario().replace(rounds=1, deadline=10.0)
    scenario = replace(scenario, devices=replace(scenario.devices, ids=("a", "b", "c")))
    turns = [cells[:row].count(cell) * (access == "tdma") for row, cell in enumerate(cells)]
    plan = replace(
        fedjoule.plan(in_cells(scenario, *cells)),
        access=access,
        compute_seconds=np.array([[4.0, 0.0]] * 3),
        upload_start_seconds=4.0 + 2 * np.array(turns),
        upload_seconds=np.full(3, 2.0),
    )
    parts = [replace(a, rate_bps=1.0) for a in assign(plan, scenario.devices.samples, adapts=True)]
    times = {"reserve_seconds": 0, "slack_seconds": 0, "deadline_lost": False}
    return RoundPlan(round=1, plan=plan, assignments=parts, **times)


class Runs:
    def __init__(self):
        self.airtime, self.machines, self.places, self.uploads = Airtime(), {}, {}, {}

    def start(self, run, how, names, now):
        cells = [None if name == "wire" else name for name in (names * 3)[:3]]
        round_plan = round_in(cells, "tdma" if how == "push" else how)
        place = self.places[run] = self.airtime.join(run)
        place.locate([CellIdentity(cell) for cell in cells if cell])
        if how == "push":
            ids, seat = "a", place.seats[cells[0]]
            uploads = QueuedUploads(round_plan.assignments[0], ChannelQueue(), seat)
        else:
            ids, uploads = "abc", planned_uploads(round_plan, place.seats, 0.0)
        self.uploads[run] = uploads
        self.machines[run] = RoundMachine(RoundRules(1, len(ids)), Punctuality())
        return self.machines[run].start(list(ids), uploads, now)

    def tick_until(self, now):
        """What the machines do by themselves, as (time, run, action)."""
        while run := min(self.machines, key=lambda name: self.machines[name].wake_at, default=""):
            if (at := self.machines[run].wake_at) > now:
                return
            yield from ((at, run, each) for each in self.machines[run].handle(events.Tick(), at))

    def happen(self, run, words, now):
        match words:
            case ["tdma" | "noma" | "fdma" | "push" as how, "in", *names]:
                return self.start(run, how, names, now)
            case ["crashes"]:
                del self.machines[run]
                self.places[run].leave()
                return []
            case [id, "ready"]:
                event = events.Ready(id, UploadRequest(2.0, 1e-9, 0.1, 1.0))
            case [id, "answered"]:
                event = events.Answered(id)
            case [id, "lost"]:
                event = events.Failed(id, "it was lost")
            case [id, "has", "sent", "half", "since", start]:
                event = events.Uploading(id, float(start), 2.0, 0.5)
        return self.machines[run].handle(event, now)


def words_of(action):
    if isinstance(action, events.SendGrant):
        return f"grant {action.id} at {round(action.start_at, 1):g}"
    return type(action).__name__


def replay(transcript):
    """A machine that looks again does so within 0.05 s, so times hold to a tenth of a second."""
    runs = Runs()
    for line in transcript.strip().splitlines():
        happening, _, expected = line.partition("->")
        time, run, *words = happening.split()
        now, is_tick = float(time), words == ["tick"]
        by_itself = list(runs.tick_until(now + 0.05 if is_tick else now - 1e-9))
        assert all(is_tick and name == run and abs(at - now) < 0.05 for at, name, _ in by_itself), (
            line,
            by_itself,
        )
        actions = [each for *_, each in by_itself] if is_tick else runs.happen(run, words, now)
        assert ", ".join(map(words_of, actions)) == expected.strip(), line
    return runs


def test_cells_upload_side_by_side_and_a_wire_waits_for_nobody():
    replay("""
    0  red  tdma in east west wire
    1  red  c ready     -> grant c at 1
    4  red  a ready     -> grant a at 4
    4  red  b ready     -> grant b at 4
    """)
    replay("""
    0  red  tdma in east west east
    4  red  c ready
    4  red  a ready     -> grant a at 4
    4  red  b ready     -> grant b at 4
    6  red  tick        -> grant c at 6
    """)


def test_runs_in_different_cells_do_not_meet():
    replay("""
    0  red  tdma in east
    0  blue tdma in west
    4  red  a ready     -> grant a at 4
    4  blue a ready     -> grant a at 4
    """)


def test_the_round_that_is_due_first_keeps_the_cell_and_the_other_counts_its_wait():
    runs = replay("""
    0  red  tdma in east
    1  blue tdma in east
    4  red  a ready     -> grant a at 4
    4  red  b ready
    4  red  c ready
    5  blue a ready
    6  red  tick        -> grant b at 6
    8  red  tick        -> grant c at 8
    10 blue tick        -> grant a at 10
    """)
    assert runs.uploads["red"].waited_seconds == 0
    assert runs.uploads["blue"].waited_seconds == pytest.approx(5, abs=0.05)


def test_a_round_that_is_due_sooner_goes_between_the_slots_of_another():
    replay("""
    0   red  tdma in east
    1   blue tdma in east west wire
    4   red  a ready     -> grant a at 4
    4   red  b ready
    5   blue a ready
    6   blue tick        -> grant a at 6
    8   red  tick        -> grant b at 8
    """)


def test_a_free_cell_is_not_kept_for_a_device_that_still_trains():
    replay("""
    0   red  tdma in east
    1   blue tdma in east
    5   blue a ready     -> grant a at 5
    6   red  a ready
    7   red  tick        -> grant a at 7
    """)


@pytest.mark.parametrize("ending", ["red crashes", "red a lost"])
def test_a_grant_is_free_once_its_device_or_its_run_is_gone(ending):
    replay(f"""
    0    red  tdma in east
    0    blue tdma in east
    4    red  a ready     -> grant a at 4
    4    blue a ready
    4.5  {ending}
    4.5  blue tick        -> grant a at 4.5
    """)


def test_an_upload_that_overruns_holds_the_other_run_back():
    replay("""
    0    red  tdma in east
    0    blue tdma in east
    4    red  a ready     -> grant a at 4
    4    blue a ready
    5.5  red  a has sent half since 4
    7    blue tick        -> grant a at 7
    """)


def test_bands_and_batches_take_the_whole_cell():
    replay("""
    0  red  fdma in east
    1  blue noma in east
    4  red  a ready     -> grant a at 4
    5  red  b ready     -> grant b at 5
    5  blue a ready
    5  blue b ready
    5  blue c ready
    7  blue tick        -> grant a at 7, grant b at 7, grant c at 7
    8  red  c ready
    9  red  tick        -> grant c at 9
    """)


def test_a_pushed_task_takes_turns_with_the_rounds_of_another_run():
    replay("""
    0  red  tdma in east
    0  blue push in east
    4  red  a ready     -> grant a at 4
    4  red  b ready
    5  blue a ready
    6  blue tick        -> grant a at 6
    8  red  tick        -> grant b at 8
    """)


ONE, TWO = frozenset(["02:00:00:00:00:01"]), frozenset(["02:00:00:00:00:02"])


@pytest.mark.parametrize(
    ("one", "other", "is_same"),
    [
        (("annex",), ("annex",), True),
        (("annex",), ("hall",), False),
        (("annex",), ("",), False),
        (("annex", ONE, True), ("hall", ONE | TWO, True), True),
        # Two access points on one frequency are put in one cell by its name.
        (("annex", ONE, True), ("annex", TWO, True), True),
        (("",), ("",), True),
        (("", ONE, True), ("", TWO, True), False),
        (("", ONE, True), ("", TWO, False), True),
    ],
)
def test_two_scenarios_mean_one_cell_by_its_name_or_its_access_point(one, other, is_same):
    one, other = CellIdentity(*one), CellIdentity(*other)
    assert one.is_same(other) is other.is_same(one) is is_same


def test_a_roam_makes_neighbours_and_ends_them():
    airtime = Airtime()
    red, blue = airtime.join("red"), airtime.join("blue")
    red.locate([CellIdentity("annex", ONE, True)])
    for points, neighbours in ((TWO, set()), (ONE, {("annex", "blue")}), (TWO, set())):
        blue.locate([CellIdentity("hall", points, True)])
        assert red.neighbours == neighbours
