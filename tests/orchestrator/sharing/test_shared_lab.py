"""Several people's runs on one fleet, with nothing but real processes."""

from contextlib import ExitStack

import pytest

from support.cluster import TINY_APP, Cluster, saved_weights, wait_for, write_tiny_scenario
from support.commands import call, call_json
from support.planning.shared_cells import overlapping
from support.sharing.alone import weights_alone
from support.sharing.grant_tap import tapping_grants

IDS = ("one", "two", "three", "four")
VARIED_APP = TINY_APP.parent / "varied_app"
# Each device gets its grant on its own clock, as well as the orchestrator can tell that.
CLOCK_SECONDS = 0.02
# So narrow that uploads fill most of each round, and runs that did not take turns would collide.
CHANNEL = {"bandwidth": "10 kHz", "noise": "-100 dBm"}


@pytest.mark.timeout(300)
def test_two_apps_at_once_a_third_queued_and_one_stopped(tmp_path):
    jobs = {
        "long": (TINY_APP, IDS[:2], 5000),
        "short": (VARIED_APP, IDS[2:], 8),
        "queued": (TINY_APP, IDS[1:3], 2),
        "dropped": (TINY_APP, IDS[:1], 4),
    }
    fleet = write_tiny_scenario(tmp_path / "fleet.toml", IDS, channel=CHANNEL)
    with ExitStack() as tap, Cluster(tmp_path, fleet) as cluster:
        cluster.serve()
        address, slots = tap.enter_context(tapping_grants(cluster.address))
        for id in IDS:
            cluster.agent(id, "--accept-apps", app=False, address=address)
        reach = "--orchestrator", cluster.address, "--insecure"

        def start(name, *options):
            app, ids, rounds = jobs[name]
            scenario = write_tiny_scenario(
                tmp_path / f"{name}.toml", ids, rounds, 1.0, channel=CHANNEL
            )
            # With a quorum of all, a slow machine cannot cost a run an update.
            options += ("--name", name, "--seed", len(name), "--quorum", 1, "--wait", "120 s")
            return cluster.start_run(*options, app=app, scenario=scenario)

        runs = {"long": start("long")}
        cluster.wait_for_round(runs["long"], 1)
        runs["short"] = start("short")
        cluster.wait_for_round(runs["short"], 1)
        runs["queued"], dropped = start("queued", "--queue"), start("dropped", "--queue")
        wait_for(lambda: "is queued" in runs["queued"].log and "is queued" in dropped.log)

        assert "stopped before it began" in call("stop", "dropped", *reach).stdout
        nothing = dropped.result()
        assert (nothing["ended"], nothing["rounds"], nothing["model_path"]) == ("stopped", [], None)
        runs["short"].result()
        assert "round 1/" not in runs["queued"].log
        report = call_json("stop", "long", *reach)
        results = {name: run.result() for name, run in runs.items()}
        with cluster.ledger() as ledger:
            rows = {row.name: row for row in ledger.runs()}
        assert "Traceback" not in cluster.orchestrator.log

    assert [result["ended"] for result in results.values()] == ["stopped", "rounds", "rounds"]
    assert (report["state"], rows["long"].state) == ("stopped", "completed")
    assert report["rounds_completed"] == results["long"]["rounds_completed"]
    assert rows.keys() == results.keys()
    assert rows["long"].started_at < rows["short"].started_at < rows["short"].updated_at
    assert rows["short"].updated_at < rows["long"].updated_at < rows["queued"].started_at
    assert results["queued"]["duration_seconds"] < (
        rows["queued"].updated_at - rows["queued"].started_at
    )
    short = [slot for slot in slots if slot.run == results["short"]["run_id"]]
    between = [slot for slot in slots if short[0].start < slot.start < short[-1].start]
    assert len({slot.run for slot in between}) == 2
    assert not [(a, b) for a, b in overlapping(slots, CLOCK_SECONDS) if a.run != b.run]
    for name, result in results.items():
        app, ids, _ = jobs[name]
        assert [device["id"] for device in result["devices"]] == list(ids)
        scenario, rounds = tmp_path / f"{name}.toml", result["rounds_completed"]
        alone = weights_alone(app, scenario, IDS, rounds, seed=len(name))
        assert any(alone) and saved_weights(result)["0"].tolist() == alone, name
