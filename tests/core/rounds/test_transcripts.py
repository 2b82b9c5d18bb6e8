"""The rules of a round, as transcripts. A line is `time  what happens  ->  what the machine does`.

Devices a, b and c are planned to train for 4 s and then to upload for 2 s each, in that order.
"""

from dataclasses import replace

import fedjoule
from fedjoule._control.orders import UploadRequest
from fedjoule._control.round_plan import RoundPlan, assign
from fedjoule._rounds import GrantedUploads, Punctuality, RoundMachine, RoundRules, Uploads, events
from support.planning.scenarios import paper_scenario


def ten_second_round():
    scenario = paper_scenario().replace(rounds=1, deadline=10.0)
    scenario = replace(scenario, devices=replace(scenario.devices, ids=("a", "b", "c")))
    plan = replace(
        fedjoule.plan(scenario),
        compute_seconds=[[4.0, 0.0]] * 3 + 0 * scenario.devices.gain[:, None],
        upload_start_seconds=[4.0, 6.0, 8.0] + 0 * scenario.devices.gain,
        upload_seconds=2.0 + 0 * scenario.devices.gain,
    )
    assignments = [
        replace(a, rate_bps=1.0) for a in assign(plan, scenario.devices.samples, adapts=True)
    ]
    times = {"reserve_seconds": 0, "slack_seconds": 0, "deadline_lost": False}
    return RoundPlan(round=1, plan=plan, assignments=assignments, **times)


def event_of(words):
    match words:
        case [id, "received"]:
            return events.Received(id)
        case [id, "received", seconds, "s", "ago"]:
            return events.Received(id, float(seconds))
        case [id, "sends", "briefly"]:
            return events.Brief(id)
        case [id, "ready"]:
            return events.Ready(id, UploadRequest(2.0, 1e-9, 0.1, 1.0))
        case [id, "has", "sent", percent, "since", start]:
            return events.Uploading(id, float(start), 2.0, float(percent[:-1]) / 100)
        case [id, "answered"]:
            return events.Answered(id, 4.0)
        case [id, "lost" | "raised" as how]:
            return events.Failed(id, f"it {how}", is_lasting=how == "raised")
        case [id, "lost", "after", kept, "bytes"]:
            return events.Failed(id, "it lost", kept_bytes=int(kept))
        case [id, "returned"]:
            return events.Returned(id)
        case ["checked", *bad]:
            return events.Checked(dict.fromkeys(bad[1:], "its update is bad"))
        case ["tick"]:
            return events.Tick()
    raise ValueError(words)


def words_of(action):
    match action:
        case events.SendGrant(id, start_at):
            return f"grant {id} at {start_at:g}"
        case events.CancelTask(id):
            return f"cancel {id}"
        case events.ResendTask(id):
            return f"resend {id}"
        case events.CheckReplies(ids):
            return " ".join(["check", *ids])
        case events.Commit(ids):
            return " ".join(["commit", *ids])
    return f"{type(action).__name__}: {action.problem}"


def replay(transcript, seen=None, **rules):
    """The machine must act just so, and must want a tick at just the times that have one."""
    seen = seen or Punctuality(dict.fromkeys("abc", 4.0))
    machine = RoundMachine(RoundRules(**{"round": 1, "quorum": 2} | rules), seen)
    for line in transcript.strip().splitlines():
        happening, _, expected = line.partition("->")
        time, *words = happening.split()
        now = float(time)
        while machine.wake_at < now:
            assert machine.handle(events.Tick(), machine.wake_at) == [], f"before: {line}"
        if words[0] in ("train", "evaluate"):
            uploads = GrantedUploads(ten_second_round(), 0.0) if words[0] == "train" else Uploads()
            actions = machine.start(words[1:], uploads, now)
        else:
            assert words != ["tick"] or machine.wake_at == now, line
            actions = machine.handle(event_of(words), now)
        assert ", ".join(map(words_of, actions)) == expected.strip(), line
    return seen


A_AND_B_DELIVER = """
    0   train a b c
    4   a ready       -> grant a at 4
    4   b ready
    6   a answered    -> grant b at 6
    8   b answered"""


def test_a_round_that_goes_as_planned():
    replay("""
    0   train a b c
    4   c ready
    4   b ready
    4   a ready       -> grant a at 4
    6   a answered    -> grant b at 6
    8   b answered    -> grant c at 8
    10  c answered    -> check a b c
    10  checked       -> commit a b c
    """)


def test_the_slots_count_from_the_arrival_of_the_last_model():
    replay("""
    0   train a b c
    1   a received
    1   b received
    3   c received
    5   a ready
    7   tick          -> grant a at 7
    """)


def test_news_of_an_arrival_may_come_late():
    replay("""
    0   train a b c
    3   c received
    4   b received 3 s ago
    5   a received 4 s ago
    5   a ready
    7   tick          -> grant a at 7
    """)


def test_a_brief_upload_needs_no_grant_and_nobody_waits_for_its_slot():
    replay("""
    0   train a b c
    4   b ready
    4   a sends briefly -> grant b at 4
    4   a answered
    5   c sends briefly
    5   c answered
    6   b answered    -> check a b c
    """)


def test_the_clock_counts_from_the_last_model_that_came_before_a_brief_upload():
    replay("""
    0   train a b c
    3   b received 2 s ago
    3   b sends briefly
    4   a received 2 s ago
    4   c received
    5   a ready
    6   tick          -> grant a at 6
    """)


def test_a_lost_device_gives_its_slot_to_the_next():
    replay("""
    0   train a b c
    4   a ready       -> grant a at 4
    4   b ready
    5   a lost        -> grant b at 5
    """)


def test_a_device_that_returns_while_its_round_is_open_takes_the_next_free_slot():
    replay("""
    0   train a b c
    4   a ready       -> grant a at 4
    4   b ready
    4   c ready
    5   a lost        -> grant b at 5
    6   a returned    -> resend a
    6   a returned
    7   b answered    -> grant c at 7
    8   a ready
    9   c answered    -> grant a at 9
    11  a answered    -> check a b c
    11  checked       -> commit a b c
    """)


def test_a_try_that_gets_a_transfer_further_is_not_counted():
    problem = "round 1 has 0 of the 1 updates that its quorum needs; on device 'a', it lost"
    attempt = """
    {0}  train a
    {0}  a lost after {1} bytes -> check
    {0}  checked                -> {2}: {3}"""
    kept = [*((size, "Retry") for size in (10_000, 20_000, 30_000, 30_001, 5)), (30_002, "GiveUp")]
    replay("".join(attempt.format(at, *end, problem) for at, end in enumerate(kept)), quorum=1)


def test_an_upload_that_overruns_holds_the_next_grant_back():
    replay("""
    0   train a b c
    4   a ready       -> grant a at 4
    4   b ready
    5.5 a has sent 50% since 4
    7   tick          -> grant b at 7
    """)


def test_a_straggler_gets_two_more_rounds_and_far_less_the_next_time():
    seen = replay(f"""{A_AND_B_DELIVER}
    30  tick          -> cancel c, check a b
    30  c answered
    30  checked       -> commit a b
    """)
    replay(f"{A_AND_B_DELIVER}\n 12.5 tick -> cancel c, check a b", seen)


def test_a_device_that_is_new_gets_time_to_load_its_data():
    replay(f"{A_AND_B_DELIVER}\n 60 tick -> cancel c, check a b", Punctuality())


def test_the_users_patience_counts_from_the_end_of_a_late_devices_own_slot():
    transcript = f"""{A_AND_B_DELIVER}
    10.5 c ready      -> grant c at 10.5
    13.5 tick         -> cancel c, check a b
    """
    replay(transcript, patience_seconds=1.0)


def test_without_a_quorum_only_the_strategys_timeout_ends_the_wait():
    transcript = """
    0    train a b c
    3600 tick         -> cancel a, cancel b, cancel c, check
    """
    replay(transcript, timeout_seconds=3600.0)


def test_a_round_without_a_quorum_is_tried_three_times():
    problem = "round 1 has 0 of the 3 updates that its quorum needs; on device 'a', it lost"
    attempt = """
    {0}  train a b c
    {0}  a lost
    {0}  b lost
    {0}  c lost       -> check
    {0}  checked      -> {1}: {2}"""
    endings = (0, "Retry"), (1, "Retry"), (2, "GiveUp")
    replay("".join(attempt.format(*ending, problem) for ending in endings), quorum=3)


def test_a_round_is_not_tried_again_when_it_would_end_the_same_way():
    problem = (
        "round 1 has 1 of the 2 updates that its quorum needs; on device 'b', its update is bad"
    )
    replay(f"""{A_AND_B_DELIVER}
    9   c raised      -> check a b
    9   checked bad b -> GiveUp: {problem}
    """)


def test_an_evaluation_has_no_grants_and_is_committed_with_whatever_came():
    transcript = """
    0   evaluate a b c
    1   a lost
    2   b lost
    32  tick          -> cancel c, check
    32  checked       -> commit
    33  checked
    """
    replay(transcript, needs_quorum=False)


def test_a_plan_with_fewer_devices_at_work_than_the_quorum_can_still_be_committed():
    """As when a round is tried again with some devices gone and others sitting out."""
    machine = RoundMachine(RoundRules(round=1, quorum=3), Punctuality())
    machine.start(["a"], Uploads(), 0.0, quorum=2)
    assert machine.handle(events.Answered("a"), 1.0) == [events.CheckReplies(["a"])]
    assert machine.handle(events.Checked({}), 1.0) == [events.Commit(["a"])]
