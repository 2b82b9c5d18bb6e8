"""A 1 MB model over a link that is slow, stalls or breaks, and through restarts of the server."""

import shutil
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from fedjoule_orchestrator._ledger.rows import EnergyRow
from fedjoule_proto._wire import stable_id
from support.cluster import TINY_APP, Cluster, saved_weights, wait_for, write_tiny_scenario
from support.fakes.cuttable_link import CuttableLink

IDS = ("near", "far")
SIZE = 1_000_000
SERVE = ("--lease", "2 s")
FAST = {
    "training": {"update_size": "1 MB"},
    "defaults": {"idle_power": 2},
    "channel": {"bandwidth": "1 GHz", "noise": "-100 dBm"},
    "period": 60,
}
PUSHING_SERVER_APP = """
from flwr.serverapp import ServerApp

from tiny.rounds import main as in_rounds

app = ServerApp()


@app.main()
def main(grid, context):
    def push_and_pull(messages, timeout=None):
        ids, replies = list(grid.push_messages(messages)), []
        while len(replies) < len(ids):
            replies += grid.pull_messages(ids)
        return sorted(replies, key=lambda reply: reply.metadata.src_node_id)

    grid.send_and_receive = push_and_pull
    in_rounds(grid, context)
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The device `near` is behind the link."""
    folder = tmp_path_factory.mktemp("transfers")
    scenario = write_tiny_scenario(folder / "scenario.toml", IDS, rounds=1, **FAST)
    with Cluster(folder, scenario, env={"TINY_NOTES": str(folder / "notes")}) as cluster:
        cluster.serve(*SERVE)
        with closing(CuttableLink(cluster.address)) as link:
            cluster.agent("near", address=link.address)
            cluster.agent("far")
            lab = SimpleNamespace(cluster=cluster, link=link, notes=folder / "notes")
            lab.weights = saved_weights(start(lab).result())["0"].tobytes()
            yield lab


def start(lab, *options, app=None, **config):
    lab.notes.write_text("")
    lab.link.bytes_per_second, lab.before = 4 * SIZE, dict(lab.link.bytes)
    options = ("--policy", "min-delay-tdma", "--quorum", 1, *options)
    return lab.cluster.start_run(*options, app=app, config={"weights": SIZE // 4, **config})


def assert_nothing_was_done_twice(lab, result):
    """Apart from what was on its way at each cut."""
    assert sorted(lab.notes.read_text().splitlines()) == ["0 1", "1 1"]
    assert saved_weights(result)["0"].tobytes() == lab.weights
    assert len(result["rounds"][0]["devices"]) == 2
    assert all(SIZE < lab.link.bytes[way] - lab.before[way] < 1.4 * SIZE for way in lab.before)
    for name in ("upload_bytes", "download_bytes", "plain_upload_bytes", "plain_download_bytes"):
        assert result[name] == pytest.approx(2 * SIZE, rel=0.002)


@pytest.mark.parametrize("is_pushed", [False, True])
def test_transfers_go_on_from_where_they_were_cut_however_often(lab, tmp_path, is_pushed):
    app = None
    if is_pushed:
        app = shutil.copytree(TINY_APP, tmp_path / "app")
        (app / "tiny/server_app.py").rename(app / "tiny/rounds.py")
        (app / "tiny/server_app.py").write_text(PUSHING_SERVER_APP)
    for way in ("down", "up"):
        for share in (0.3, 0.7):
            lab.link.after(way, share * SIZE, lab.link.reset)
    connections = lab.link.connections
    assert_nothing_was_done_twice(lab, start(lab, app=app).result())
    assert lab.link.connections >= connections + 4


def test_an_upload_outlasts_a_stall_that_costs_the_lease(lab):
    lab.link.after("up", 0.8 * SIZE, lambda: lab.link.stall(3))
    result = start(lab).result()
    assert_nothing_was_done_twice(lab, result)
    assert "'near' left" in str(result["warnings"])


def test_training_goes_on_without_a_connection_and_joins_its_round_while_that_is_open(lab):
    run = start(lab, fault="slow", faulty="0 1")
    wait_for(lambda: "0 1" in lab.notes.read_text(), what="training to begin")
    lab.link.reset()
    result = run.result()
    assert_nothing_was_done_twice(lab, result)
    assert "'near' left" in str(result["warnings"])
    assert "trying the round again" not in str(result["warnings"])


def test_an_upload_goes_on_after_a_restart_whose_outage_is_not_billed(lab):
    cluster = lab.cluster
    lab.link.after("up", 0.6 * SIZE, lambda: cluster.orchestrator.kill())
    run = start(lab)
    cluster.orchestrator.wait(60)
    down_at = time.monotonic()
    time.sleep(2)
    # A whole window may have been on its way, and is lost. None of what had arrived comes again.
    (path,) = (cluster.state / "incoming").glob(f"*/{stable_id('near')}.*")
    held_bytes = path.stat().st_size
    assert held_bytes > 0.2 * SIZE
    lab.before["up"] = lab.link.bytes["up"] - held_bytes
    cluster.serve(*SERVE)
    outage_seconds, result = time.monotonic() - down_at, run.result()
    assert_nothing_was_done_twice(lab, result)
    assert lab.link.bytes["up"] - lab.before["up"] < 1.05 * SIZE
    with cluster.ledger() as ledger:
        rows = list(ledger.rows(EnergyRow, result["run_id"]))
    for id in IDS:
        metered_seconds = sum(row.seconds for row in rows if row.device == id)
        assert metered_seconds < result["duration_seconds"] - 0.8 * outage_seconds


def test_kept_bytes_that_were_damaged_are_found_out_and_sent_again(lab):
    def damage():
        lab.link.cut()
        (path,) = (lab.cluster.state / "incoming").glob(f"*/{stable_id('near')}.*")
        with path.open("r+b") as file:
            file.write(b"damage")
        lab.link.reset()
        lab.link.heal()

    lab.link.after("up", SIZE / 2, damage)
    result = start(lab).result()
    assert "does not match its digest" in str(result["warnings"])
    assert result["upload_bytes"] == pytest.approx(3 * SIZE, rel=0.002)
    assert result["download_bytes"] == pytest.approx(2 * SIZE, rel=0.002)
    assert sorted(lab.notes.read_text().splitlines()) == ["0 1", "1 1"]
    assert saved_weights(result)["0"].tobytes() == lab.weights


def test_a_link_far_slower_than_planned_keeps_its_lease_and_its_upload_is_metered_to_the_end(lab):
    run = start(lab, weights=25_000)
    lab.link.bytes_per_second = 40_000
    # What this connection has learnt of a fast link no longer holds.
    lab.link.reset()
    result = run.result()
    assert "left" not in str(result["warnings"])
    assert result["devices"][0]["phase_joules"]["upload"] > 2 * 2.4
