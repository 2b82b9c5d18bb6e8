"""The app travels with the run: real agents and a real orchestrator, under mutual TLS."""

import shutil
import signal
from contextlib import suppress
from pathlib import Path

import pytest
from flwr.cli.build import build_fab_from_disk

import fedjoule
from fedjoule import InputError
from fedjoule_compat._flower import FlowerApp
from fedjoule_orchestrator._ledger.rows import AppRow
from fedjoule_orchestrator._security.authority import create_authority, opened_authority
from fedjoule_proto._channels import CertificateError, Holder, read_endpoint
from fedjoule_proto._wire import describe_app
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_runner._training import GrpcSession, RunOptions, new_run_request, play, train
from support.cluster import TINY_APP, Cluster, are_gone, descendants, wait_for, write_tiny_scenario
from support.fakes.bundles import bad_bundles, sha256, write_witness_app

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pathspec")

IDS = ("near", "middle")


class Lab(Cluster):
    """`near` has no app of its own, and `middle` has one. Both accept apps."""

    def open(self):
        self.certs, self.notes = self.folder / "certs", self.folder / "notes"
        create_authority(self.certs, ["127.0.0.1"], 3600)
        holders = [Holder("device", id) for id in IDS] + [Holder("operator", "alice")]
        with opened_authority(self.certs) as authority:
            authority.issue(holders, 3600)
        self.security = ["--certs", self.certs / "operators/alice"]
        self.own_app = write_witness_app(self.folder / "own", "own", self.notes)
        self.restart_orchestrator()
        for id in IDS:
            self.start_agent(id)
        self.wait_for_devices(IDS)

    def restart_orchestrator(self):
        operator, self.security = self.security, ["--certs", self.certs]
        self.serve()
        self.security = operator

    def start_agent(self, id):
        self.env["XDG_STATE_HOME"] = str(self.folder / id)
        app = self.own_app if id == "middle" else False
        return self.agent(id, "--accept-apps", app=app, security=["--certs", self.certs])

    def endpoint(self, holder="operators/alice"):
        return read_endpoint(self.address, self.certs / holder, False)

    def write_app(self, word):
        return write_witness_app(self.folder / "app", word, self.notes)

    def request(self, folder, ids):
        scenario = write_tiny_scenario(self.folder / "short.toml", ids, rounds=1)
        return new_run_request(FlowerApp(folder), fedjoule.load_scenario(scenario), RunOptions())

    def train(self, folder, ids=IDS):
        app = FlowerApp(folder)
        # The witness changes only the ClientApp, and this process has one module of each name.
        app.load_server_app = FlowerApp(TINY_APP).load_server_app
        return train(app, self.request(folder, ids), self.endpoint(), lambda _: None, None)

    def who_trained(self):
        """Each word and partition that has been noted since the last call."""
        lines = self.notes.read_text().splitlines() if self.notes.exists() else []
        self.notes.unlink(missing_ok=True)
        return {tuple(line.split()[:2]) for line in lines}

    def sent(self, run_id):
        with self.ledger() as ledger:
            return list(ledger.select(AppRow, "run_id = ?", run_id))


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("apps")
    with Lab(folder, write_tiny_scenario(folder / "scenario.toml", IDS, 600, 0.2)) as lab:
        lab.open()
        yield lab
        for process in (lab.orchestrator, *lab.agents.values()):
            assert "Traceback" not in process.log, process.log


def test_an_app_that_is_too_large_trains_only_where_the_same_code_is_installed(lab, tmp_path):
    app = shutil.copytree(lab.own_app, tmp_path / "app")
    (app / "data.json").write_bytes(bytes(11 * 2**20))
    assert lab.sent(lab.train(app, ["middle"]).run_id) == []
    assert lab.who_trained() == {("own", "1")}
    write_witness_app(app, "changed", lab.notes)
    with pytest.raises(InputError, match=r"'middle' needs the run's app.*too large.*data\.json"):
        lab.train(app, ["middle"])


def test_a_bundle_is_sent_once_and_an_own_folder_with_all_its_files_is_used(lab, tmp_path):
    def folder_that_trains(app):
        lab.train(app, ["middle"])
        folder = Path(lab.notes.read_text().split()[2]).parents[1]
        assert lab.who_trained() == {("own", "1")}
        return folder

    app = shutil.copytree(lab.own_app, tmp_path / "app")
    assert folder_that_trains(app) == folder_that_trains(app) == lab.own_app
    log = lab.agents["middle"].log
    assert (log.count("fetching"), log.count("which is in the cache")) == (1, 1)
    (app / "settings.yaml").touch()
    assert folder_that_trains(app).is_relative_to(lab.folder / "middle")


def test_each_run_trains_the_code_that_it_sends_and_the_ledger_names_the_sender(lab):
    app = lab.write_app("first")
    result = lab.train(app)
    assert lab.who_trained() == {("first", "0"), ("first", "1")} and result.warnings == []
    (row,) = lab.sent(result.run_id)
    assert (row.operator, row.digest) == ("alice", sha256(build_fab_from_disk(app)))
    with lab.ledger() as ledger:
        assert ledger.run(result.run_id).operator == "alice"
    assert are_gone(descendants(lab.agents["near"]))
    assert not list(lab.folder.glob("near/**/*.py"))
    status = {d["id"]: (d["app"], d["accepts_apps"]) for d in lab.command("status")["devices"]}
    own = describe_app(FlowerApp(lab.own_app).identity)
    assert status == {"near": (None, True), "middle": (own, True)}

    lab.train(lab.write_app("second"), ["near"])
    assert lab.who_trained() == {("second", "0")}


def test_a_run_that_sends_no_app_gets_the_devices_own(lab):
    def run(ids):
        with GrpcSession(lab.endpoint(), lab.request(TINY_APP, ids), lambda _: None) as session:
            play(FlowerApp(TINY_APP).load_server_app(), session)
            return session.finish()

    assert lab.sent(run(["middle"]).run_id) == []
    assert lab.who_trained() == {("own", "1")}
    with pytest.raises(InputError, match="'near': it has no app of its own"):
        run(["near"])


def test_bad_bundles_and_a_devices_bundles_are_refused_and_nothing_is_written(lab, tmp_path):
    def stored():
        on_device = lab.folder.glob("near/*/*/apps/**/*")
        return {*lab.state.glob("apps/*"), *on_device, *tmp_path.iterdir()}

    def send(holder, run_id, data, digest):
        header = pb.AppUpload.Header(run_id=run_id, digest=digest, size_bytes=len(data))
        parts = [pb.AppUpload(header=header), pb.AppUpload(chunk={"data": data[: 2**20]})]
        lab.endpoint(holder).ask(lambda stub: stub.SendApp(iter(parts)))

    def start_run(answer):
        request = lab.request(TINY_APP, ["near"])
        request.sends_app = True

        def on_event(event):
            if event.HasField("app_wanted"):
                with suppress(InputError):
                    answer(request.run_id)

        with pytest.raises(InputError) as refusal:
            GrpcSession(lab.endpoint(), request, on_event).__enter__()
        assert lab.sent(request.run_id) == []
        return str(refusal.value)

    good, refusals = build_fab_from_disk(TINY_APP), []
    before, cases = stored(), bad_bundles(tmp_path)
    for name in ("too large", "another digest", "link"):
        data, digest, words = cases[name]

        def answer(run_id, data=data, digest=digest):
            try:
                send("devices/near", run_id, good, sha256(good))
            except CertificateError as error:
                refusals.append(str(error))
            send("operators/alice", run_id, data, digest)

        assert words in start_run(answer)
    assert ["needs an operator's certificate" in text for text in refusals] == [True] * 3
    with pytest.raises(InputError, match="no run 'other' is waiting for its app"):
        send("operators/alice", "other", good, sha256(good))
    assert stored() == before


def test_a_run_keeps_its_app_through_restarts_a_late_device_and_a_resumption(lab):
    def await_training(partition):
        lab.who_trained()
        wait_for(lambda: ("kept", partition) in lab.who_trained(), what="training")

    app = lab.write_app("kept")
    digest = sha256(build_fab_from_disk(app))
    run = lab.start_run(app=app)
    await_training("0")
    lab.agents["middle"].stop()
    shutil.rmtree(lab.folder / "middle")

    # Neither the orchestrator nor the late device has the bundle, and the folder has moved on.
    lab.orchestrator.kill()
    lab.orchestrator.wait()
    shutil.rmtree(lab.state / "apps")
    lab.write_app("edited")
    lab.restart_orchestrator()
    lab.start_agent("middle")
    await_training("1")

    run.send_signal(signal.SIGINT)
    run.wait(60)
    lab.agents["near"].kill()
    lab.agents["near"].wait()
    lab.start_agent("near")
    (lab.write_app("kept") / "results.json").write_text("{}")
    resumed = lab.spawn("run", "fedjoule", "run", app, "--resume", *lab._reach, "--json")
    await_training("0")
    resumed.send_signal(signal.SIGINT)
    resumed.wait(60)
    with lab.ledger() as ledger:
        assert {row.digest for row in lab.sent(ledger.latest_run().run_id)} == {digest}
    assert "which is in the cache" in lab.agents["near"].log
    assert len(list(lab.folder.glob("near/*/*/apps/unpacked-*"))) == 1
