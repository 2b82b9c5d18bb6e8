"""The Grid wrapper and the mod with a real orchestrator and agents, and a stand-in SuperLink."""

import json
import socket
import stat
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from flwr.app import Error, Message

from fedjoule import FedjouleError
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, RoundRow
from support.cluster import IDS, TINY_APP, Cluster, saved_weights, wait_for, write_tiny_scenario
from support.counting import COUNTING_APP, changes, install_work_policies
from support.fakes.hardware import FakeBoard, put, settings_of
from support.local_superlink import LocalSuperLink
from support.payloads import relative_error
from support.programs import run_command
from support.stock_flower import steered_copy

OLDER_APP = {
    "older_server_app.py": """
import numpy as np
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerApp, ServerAppComponents, ServerConfig, strategy

def server_fn(context):
    chosen = strategy.FedAvg(
        initial_parameters=ndarrays_to_parameters([np.zeros(2)]),
        evaluate_metrics_aggregation_fn=lambda results: results[0][1],
    )
    rounds = ServerConfig(context.run_config["num-server-rounds"])
    return ServerAppComponents(strategy=chosen, config=rounds)

app = ServerApp(server_fn=server_fn)
""",
    "older_client_app.py": """
from flwr.client import ClientApp, NumPyClient
from fedjoule_flower import agent_mod

class Client(NumPyClient):
    def fit(self, parameters, config):
        return [parameters[0] + 1], 10, {"loss": 0.5}

    def evaluate(self, parameters, config):
        return 1.0, 10, {"accuracy": 0.75}

app = ClientApp(client_fn=lambda context: Client().to_client(), mods=[agent_mod])
""",
}


class Lab:
    def __init__(self, cluster, sockets, ids=IDS):
        self.cluster = cluster
        self.sockets = {id: Path(sockets) / f"{id}.sock" for id in ids}

    def link(self):
        return LocalSuperLink({"fedjoule-socket": str(path)} for path in self.sockets.values())

    def app(self, app=TINY_APP, **options):
        folder = Path(tempfile.mkdtemp(dir=self.cluster.folder)) / "app"
        return steered_copy(app, folder, self.cluster, **options)

    def run(self, config=None, link=None, app=None, **options):
        (link or self.link()).run_app(app or self.app(**options), config)
        with self.cluster.ledger() as ledger:
            run_id = ledger.latest_run().run_id
        return json.loads((self.cluster.folder / f"stock-runs/{run_id}/result.json").read_text())

    def rows(self, kind, result):
        with self.cluster.ledger() as ledger:
            return list(ledger.rows(kind, result["run_id"]))


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The device `near` is four times as fast as the others, on the same power."""
    folder = tmp_path_factory.mktemp("steering")
    devices = [{"id": id, "gain": 4e-11 / (1 + row)} for row, id in enumerate(IDS)]
    devices[0]["flops_per_cycle"] = 4
    scenario = write_tiny_scenario(folder / "scenario.toml", rounds=2, period=0.2, devices=devices)
    env = install_work_policies(folder)
    with Cluster(folder, scenario, env=env) as cluster, tempfile.TemporaryDirectory() as sockets:
        lab = Lab(cluster, sockets)
        cluster.serve()
        for id, path in lab.sockets.items():
            cluster.agent(id, "--socket", path)
        cluster.wait_for_devices()
        yield lab


def delivered(result):
    return [sorted(device["id"] for device in entry["devices"]) for entry in result["rounds"]]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("nan", "not finite"),
        ("shape", "wrong shapes"),
        ("raise", "RuntimeError at"),
        ("hang", "too slow"),
    ],
)
def test_a_faulty_device_is_left_out_and_the_run_goes_on(lab, fault, reason):
    result = lab.run({"fault": fault, "faulty": "2", "fault-from-round": 2}, patience=1.5)
    assert delivered(result) == [sorted(IDS), ["middle", "near"]]
    assert any("'far'" in text and reason in text for text in result["warnings"])
    assert 0.5 < result["accuracy"] < 1


def test_a_target_ends_the_run_or_is_a_warning(lab):
    reached, missed = (lab.run(target=target) for target in ("60%", 0.999))
    assert (reached["ended"], reached["rounds_completed"]) == ("target", 1)
    assert saved_weights(reached)["0"].any()
    assert (missed["ended"], missed["rounds_completed"]) == ("rounds", 2)
    assert any("target of 99.9% was not reached" in text for text in missed["warnings"])


def test_a_steered_run_waits_its_turn_and_is_stopped(lab):
    cluster = lab.cluster
    # This one holds a device for as long as it waits for another, which never comes.
    scenario = write_tiny_scenario(cluster.folder / "held.toml", ["near", "absent"])
    holder = cluster.start_run("--name", "holder", "--start-with-present", scenario=scenario)
    wait_for(lambda: "waiting up to" in holder.log, what="the first run")

    def operate():
        wait_for(lambda: "is queued" in cluster.orchestrator.log, what="the steered run")
        cluster.command("stop", "holder")
        wait_for(lambda: cluster.command("status")["runs"][0]["rounds_completed"], what="a round")
        return cluster.command("stop", "steered")

    with ThreadPoolExecutor() as threads:
        stopping = threads.submit(operate)
        long = write_tiny_scenario(cluster.folder / "long.toml", rounds=500)
        result = lab.run({"fedjoule.scenario": str(long)}, name="steered", queue=True)
    assert (holder.result()["ended"], result["ended"]) == ("stopped", "stopped")
    assert stopping.result()["rounds_completed"] == result["rounds_completed"] < 500
    assert saved_weights(result)["0"].any()


@pytest.mark.parametrize(
    ("policy", "style", "batches", "bonus"),
    [("uneven", "batches", [60, 20, 0], 10), ("corrected", "plain", [40, 40, 40], 0)],
)
def test_each_device_does_the_work_of_its_plan(lab, policy, style, batches, bonus):
    app = lab.app(COUNTING_APP, policy=policy)
    write_tiny_scenario(app / "scenario.toml", rounds=2, period=5, training={"local_steps": 2})
    result = lab.run({"style": style}, app=app)
    assert changes(result) == (batches, [bonus, 0, 0])


@pytest.mark.parametrize(("style", "batches_per_step"), [("plain", None), ("batches", 10)])
def test_balanced_shares_the_work_by_speed_corrects_for_it_and_compresses(
    lab, style, batches_per_step
):
    app = lab.app(COUNTING_APP, policy="balanced", patience=60)
    write_tiny_scenario(app / "scenario.toml", rounds=1, period=0.6, training={"local_steps": 2})
    result = lab.run({"style": style}, app=app)
    rows = sorted(lab.rows(DeviceRoundRow, result), key=lambda row: IDS.index(row.device))
    assert [row.planned_local_steps for row in rows] == [4, 1, 1]
    assert {row.batches_per_step for row in rows} == {batches_per_step}
    # Each change is the batches done, over the square root of the steps, times a common factor.
    scales = [
        done / row.local_steps**0.5 for done, row in zip(changes(result)[0], rows, strict=True)
    ]
    assert scales == pytest.approx([scales[0]] * 3, rel=0.01)
    assert result["upload_bytes"] < result["plain_upload_bytes"] / 10


def test_balanced_lets_the_fast_device_start_alone_and_ends_at_the_target(lab):
    app = lab.app(policy="balanced", target="60%", patience=60)
    write_tiny_scenario(app / "scenario.toml", rounds=12, period=0.3)
    result = lab.run(app=app)
    # Alone, `near` stays at 50%.
    assert delivered(result)[:2] == [["near"]] * 2
    assert delivered(result)[-1] == sorted(IDS)
    assert result["ended"] == "target" and result["accuracy"] >= 0.6
    assert result["rounds_completed"] < 12 and not result["short_of_devices"]


def test_compression_works_through_a_superlink(lab):
    def run(compression):
        link, sizes = lab.link(), []

        def on_reply(message, reply):
            sizes.append(sum(record.count_bytes() for record in reply.content.values()))
            return reply

        link.on_reply = on_reply
        config = {"weights": 30_000, "fraction-evaluate": 1.0, "min-nodes": 3}
        result = lab.run(config, link, compression=compression, patience=60)
        assert delivered(result) == [sorted(IDS)] * 2
        assert result["upload_bytes"] == pytest.approx(sum(sizes), rel=0.2)
        return result, saved_weights(result)["0"]

    (plain, wanted), (_, exact), (auto, rounded) = map(run, ("none", "lossless", "auto"))
    assert exact.tolist() == wanted.tolist()
    assert 0 < relative_error(rounded, wanted) < 0.3
    assert auto["upload_bytes"] < plain["upload_bytes"] / 15
    assert auto["download_bytes"] < plain["download_bytes"] / 8
    assert auto["plain_download_bytes"] == plain["download_bytes"]


def test_a_round_whose_replies_the_superlink_loses_is_sent_again(lab):
    link, calls = lab.link(), iter(range(100))

    def lose_first_round(message, reply):
        is_lost = len(IDS) <= next(calls) < 2 * len(IDS)
        return Message(Error(5, "node unavailable"), reply_to=message) if is_lost else reply

    link.on_reply = lose_first_round
    result = lab.run({"fraction-evaluate": 1.0}, link)
    assert delivered(result) == [sorted(IDS)] * 2
    assert "node unavailable; trying the round again" in str(result["warnings"])
    assert all(device["phase_joules"]["evaluate"] > 0 for device in result["devices"])


def test_a_supernode_that_restarts_is_greeted_and_takes_part_again(lab):
    link = lab.link()
    app = lab.app()
    write_tiny_scenario(app / "scenario.toml", rounds=4, period=0.2)

    def restart_after_first_round(message, reply):
        if "arrays" in message.content and message.metadata.dst_node_id == 102:
            link.nodes[999] = link.nodes.pop(102)
            time.sleep(1.2)
        return reply

    link.on_reply = restart_after_first_round
    assert delivered(lab.run(link=link, app=app))[-1] == sorted(IDS)
    assert 102 not in link.nodes


@pytest.mark.paced
def test_a_slow_superlink_is_planned_with_and_the_deadline_is_met(lab):
    link, app = lab.link(), lab.app()
    # The stand-in's nodes take turns, so only one of them trains.
    link.nodes = {101: link.nodes[101]}
    write_tiny_scenario(app / "scenario.toml", IDS[1:2], rounds=3, period=1.6)
    link.on_reply = lambda message, reply: time.sleep(0.7) or reply
    result = lab.run(link=link, app=app)
    assert result["duration_seconds"] <= result["deadline_seconds"]
    assert 0.3 < lab.rows(RoundRow, result)[0].planned_seconds < 1.6 - 0.7
    slowdowns = [part.slowdown for part in lab.rows(DeviceRoundRow, result)[1:]]
    assert slowdowns == pytest.approx([1, 1], abs=0.25)


def test_an_app_on_flowers_older_api_is_steered(lab, tmp_path):
    manifest = (TINY_APP / "pyproject.toml").read_text().replace("tiny.", "older_")
    put(tmp_path, **{"pyproject.toml": manifest, **OLDER_APP})
    result = lab.run(app=lab.app(tmp_path, with_mod=False))
    assert delivered(result) == [sorted(IDS)] * 2
    assert result["accuracy"] == 0.75
    assert saved_weights(result)["0"].tolist() == pytest.approx([2, 2])
    assert {part.loss for part in lab.rows(DeviceRoundRow, result)} == {0.5}


def test_a_missing_agent_or_mod_is_named(lab, tmp_path):
    link = lab.link()
    link.nodes[101], link.nodes[102] = {}, {"fedjoule-socket": str(tmp_path / "none.sock")}
    with pytest.raises(FedjouleError, match="stands for devices 'middle', 'far'") as raised:
        lab.run(link=link, wait=0)
    assert 'Add fedjoule-socket="PATH" to its --node-config' in str(raised.value)
    assert f"no agent answers at {tmp_path}/none.sock" in str(raised.value)
    assert delivered(lab.run(link=link, wait=0, start_with_present=True)) == [["near"]] * 2

    with pytest.raises(FedjouleError, match=r"needs `mods=\[agent_mod\]`"):
        lab.run(with_mod=False, wait=0)


def test_a_missing_orchestrator_is_named(lab):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(FedjouleError, match=f"cannot reach the orchestrator at {address}"):
            lab.run(orchestrator=address, wait=0)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"polcy": "x"}, "'fedjoule.polcy' is no option"),
        ({"seed": "one"}, "seed must be a whole number"),
        ({"quorum": 2}, "quorum must be a share"),
        ({"wait": "soon"}, "steer: wait"),
        ({"insecure": False}, "give either certs"),
        ({"scenario": "none.toml"}, "none.toml"),
        ({"orchestrator": "lab"}, "write HOST:PORT"),
    ],
)
def test_a_bad_option_is_named(lab, options, complaint):
    with pytest.raises(FedjouleError, match=complaint):
        lab.run(**options)


def test_a_server_apps_error_reaches_flower_and_the_ledger(lab):
    with pytest.raises(RuntimeError, match="the test set is missing") as caught:
        lab.run({"server-fault": "raise"})
    path = caught.value.__notes__[0].removeprefix("The latest model is saved as ")
    assert saved_weights({"model_path": path})["0"].any()
    with lab.cluster.ledger() as ledger:
        run = ledger.latest_run()
    assert run.state == "failed" and "the test set is missing" in run.error


def test_agents_beside_supernodes_refuse_a_run_of_our_own_transport(lab):
    assert "takes only runs from `flwr run`" in lab.cluster.run(status=1)["message"]


def test_the_socket_is_private_survives_nonsense_and_is_not_taken_over(lab):
    path, cluster = lab.sockets["near"], lab.cluster
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    for nonsense in (b"?\n", b'{"version": 0}\n', b'{"version": 1, "kind": "begin"}\n'):
        with socket.socket(socket.AF_UNIX) as caller:
            caller.connect(str(path))
            caller.sendall(nonsense)
            assert json.loads(caller.makefile().readline())["kind"] == "refused"
    assert "Traceback" not in cluster.agents["near"].log

    command = ["run", "--id=near", "--emulate", cluster.scenario, "--insecure"]
    command += ["--orchestrator", cluster.address, "--socket"]
    for taken, complaint in ((path, "another agent"), (cluster.scenario, "other than a socket")):
        assert complaint in run_command("fedjoule-agent", *command, taken, status=2).stderr
        assert taken.exists()


def test_real_drivers_are_set_over_tls_through_a_restart_of_the_orchestrator(tmp_path):
    board = FakeBoard(tmp_path / "board")
    clock = board.cpufreq()
    board.ina2xx(2.0)
    board.wifi(signal=-84)
    as_found, at_uploads = (settings_of(clock), board.txpower_dbm), []
    defaults = {"flops_per_cycle": 0.5, "max_frequency": "1.5 GHz"}
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ["pi"], 2, 0.4, defaults=defaults)
    certs = tmp_path / "certs"
    run_command("fedjoule", "certs", "init", "--certs", certs, "--scenario", scenario)
    # With this PATH the host's own iw is out of reach.
    cluster = Cluster(tmp_path, scenario, env={"PATH": str(board.bin)})
    with cluster, tempfile.TemporaryDirectory() as sockets:
        lab, cluster.security = Lab(cluster, sockets, ["pi"]), ["--certs", certs]
        cluster.serve()
        # The scenario's narrow channel is heard far below Wi-Fi's levels.
        radio = '[radio]\ndriver = "iw"\nset_power = true\nmin_signal = "-110 dBm"\n'
        flags = board.flags(radio + '[device]\nmax_rate = "54 Mbit/s"')
        cluster.agent("pi", "--socket", lab.sockets["pi"], *flags, emulate=False)
        cluster.wait_for_devices(["pi"])

        def watch(message, reply):
            if "arrays" in message.content:
                at_uploads.append((settings_of(clock), board.txpower_dbm))
                if len(at_uploads) == 2:
                    cluster.orchestrator.kill()
                    cluster.orchestrator.wait()
                    cluster.serve()
            return reply

        link = lab.link()
        link.on_reply = watch
        result = lab.run(link=link, open_loop=True)
        assert (settings_of(clock), board.txpower_dbm) == as_found
    assert (result["rounds_completed"], result["energy_source"]) == (2, "measured")
    assert [part.frequency_hertz for part in lab.rows(DeviceRoundRow, result)] == pytest.approx(
        [6e8] * 2
    )
    # Round 2 was sent twice. Flower's own work gets the CPU back, and the radio stays as granted.
    assert [(cpu, dbm < as_found[1]) for cpu, dbm in at_uploads] == [(as_found[0], True)] * 3


def test_pushes_and_secure_aggregation_are_steered_too(lab, tmp_path):
    app = lab.app(TINY_APP.parent / "shapes_app", with_mod=False, policy="min-delay-tdma")
    source = (path := app / "shapes/client_app.py").read_text()
    source = source.replace("app = ClientApp(mods=[", "app = ClientApp(mods=[agent_mod, ")
    path.write_text(f"from fedjoule_flower import agent_mod\n{source}")
    out = tmp_path / "out.json"
    result = lab.run({"cases": "buffered secagg_plus", "out": str(out)}, app=app)
    assert sum(map(len, delivered(result))) == 24 + 9
    assert json.loads(out.read_text())["secagg_plus"][0] == pytest.approx(2.44, abs=0.02)
