"""One real orchestrator. Its callers, commands and scripted devices are in this process."""

import json
import threading
from concurrent.futures import Future
from contextlib import ExitStack

import numpy as np
import pytest
from flwr.app import ArrayRecord, RecordDict

import fedjoule
from fedjoule import FedjouleError, InputError
from fedjoule._errors import RunStoppedError
from fedjoule_compat._app import encode_content
from fedjoule_compat._flower import FlowerApp
from fedjoule_proto._channels.channels import Address, Endpoint
from fedjoule_proto._wire import stable_id
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader
from fedjoule_runner._probe import gather_devices
from fedjoule_runner._training import GrpcSession, RunOptions, new_run_request, resume_request
from support.cluster import IDS, TINY_APP, Cluster, wait_for, write_tiny_scenario
from support.commands import call, call_json
from support.fakes import wayward_policies
from support.fakes.scripted_device import ScriptedDevice

MODEL = encode_content(RecordDict({"arrays": ArrayRecord([np.zeros(250, np.float32)])}))


def in_background(work):
    """A daemon, so that a test which fails does not hang on a run that is still queued."""
    future = Future()

    def run():
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class Caller:
    """What `fedjoule run` is to the orchestrator. `begun` ends with its start or its refusal."""

    def __init__(self, lab, request, ids):
        self.events, self.ids, self._sequence = [], ids, 1
        self.session = GrpcSession(lab.endpoint, request, self.events.append)
        self.begun = in_background(self.session.__enter__)
        lab.callers.append(self)
        wait_for(lambda: self.begun.done() or "is queued" in str(self.events), what="an answer")

    def train(self):
        self.begun.result(60)
        header = ExchangeHeader(sequence=self._sequence)
        for id in self.ids:
            header.messages.add(envelope={"node_id": stable_id(id), "message_type": "train"})
        replies = self.session.exchange(header, [MODEL], is_training=True)
        assert [type(reply.body) for reply in replies] == [bytes] * len(self.ids)
        self._sequence += 1

    def interrupt(self):
        self.session.__exit__(None, None, None)


class Lab:
    def __init__(self, cluster, stack):
        self.cluster, self.stack, self.app = cluster, stack, FlowerApp(TINY_APP)
        self.callers, self.may_answer = [], threading.Event()
        self.may_answer.set()
        self.serve()

    def serve(self):
        self.cluster.serve()
        self.endpoint = Endpoint(Address.parse(self.cluster.address, "--listen"))
        self.devices = {
            id: self.stack.enter_context(ScriptedDevice(self.endpoint, id, self._answer))
            for id in IDS
        }

    def restart(self):
        self.cluster.orchestrator.kill()
        self.cluster.orchestrator.wait()
        self.serve()

    def start(self, name, *ids, tables=None, **options):
        path = self.cluster.folder / "job.toml"
        job = fedjoule.load_scenario(write_tiny_scenario(path, ids, 5, 2.0, **tables or {}))
        options = RunOptions(name=name, **{"policy": "min-delay-tdma"} | options)
        return Caller(self, new_run_request(self.app, job, options), ids)

    def resume(self, name, *ids, queues=False):
        return Caller(self, resume_request(self.app, name, 60, queues=queues), ids)

    def command(self, *arguments, status=0):
        return call_json(*arguments, *self.reach, status=status)

    def states(self):
        return [(run["name"], run["state"]) for run in self.command("status")["runs"]]

    def stop(self, name):
        """Returns once the stop is noted. The process ends with the run."""
        stopping = self.cluster.spawn("stop", "fedjoule", "stop", name, *self.reach, "--json")
        wait_for(lambda: "stops after its round" in stopping.log or stopping.poll() is not None)
        return stopping

    @property
    def reach(self):
        return ["--orchestrator", self.cluster.address, "--insecure"]

    def _answer(self, device, task, reply):
        self.may_answer.wait(60)
        device.answer(task, reply)


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("queue")
    environment = wayward_policies.install(folder / "site")
    with Cluster(folder, env=environment) as cluster, ExitStack() as stack:
        yield Lab(cluster, stack)


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    while shared_lab.callers:
        shared_lab.callers.pop().interrupt()
    wait_for(lambda: not shared_lab.states(), what="every run to end")
    assert "Traceback" not in shared_lab.cluster.orchestrator.log


def test_runs_take_turns_in_order_across_a_restart(lab):
    first = lab.start("first", "near")
    first.train()
    wide = lab.start("wide", "near", "middle", queues=True)
    # Its device is free, but if it went now, runs like it could keep the wide one waiting for ever.
    late = lab.start("late", "middle", queues=True, policy="")
    gone = lab.start("gone", "middle", queues=True)
    apart = lab.start("apart", "far", queues=True)
    apart.train()
    with pytest.raises(FedjouleError, match=r"'wide'\) is waiting for device 'middle'.*--queue"):
        lab.start("plain", "middle").begun.result()
    with pytest.raises(InputError, match="nosuch"):
        lab.start("typo", "near", queues=True, policy="nosuch").begun.result()

    queued = [("wide", "queued"), ("late", "queued"), ("gone", "queued")]
    assert lab.states() == [("first", "running"), ("apart", "running"), *queued]
    status = lab.command("status")
    holders = {device["id"]: device["run_id"] for device in status["devices"]}
    assert holders == {"near": first.session.run_id, "middle": None, "far": apart.session.run_id}
    assert status["runs"][2]["awaited_devices"] == ["near"]
    printed = call("status", *lab.reach).stdout
    assert "(first): running, 1 of 5 rounds" in printed and "behind wide, late" in printed

    refusal = lab.command("policy", "set", "joint-noma", status=2)["message"]
    assert all(word in refusal for word in ("'first'", "'apart'", "--run", "--default"))
    assert lab.command("policy", "set", "steady", "--run", "apart")["first_round"] == 2
    assert lab.command("policy", "set", "steady", "--run", "wide")["queued_run_id"]
    assert lab.command("policy", "set", "min-delay-noma", "--default")["run_id"] is None
    policies = [run["policy"] for run in lab.command("status")["runs"]]
    assert policies[:4] == ["min-delay-tdma", "steady", "steady", "min-delay-noma"]

    report = lab.command("stop", "gone")
    assert (report["name"], report["was"], report["state"]) == ("gone", "queued", "stopped")
    with pytest.raises(RunStoppedError):
        gone.begun.result(60)

    lab.restart()
    # The callers in the queue are back first, and must not take the devices of those that are not.
    wait_for(lambda: str(wide.events).count("is queued") > 1, what="the queue to come back")
    assert lab.states() == [("first", "away"), ("apart", "away"), *queued[:2]]
    for caller in (first, apart):
        caller.train()
        assert caller.session.finish().rounds_completed == 2
    wide.train()
    assert lab.states() == [("wide", "running"), ("late", "queued")]
    result = wide.session.finish()
    assert result.policy == "steady"
    # It has waited through a restart, and none of that counts.
    assert result.duration_seconds == pytest.approx(result.rounds[0].duration_seconds, abs=0.25)
    late.train()
    assert late.session.finish().rounds_completed == 1
    assert lab.states() == [] and not (lab.cluster.state / "queue.json").exists()


def test_a_stop_ends_a_run_after_its_round_or_at_once_and_outlasts_a_restart(lab):
    patient, hasty = lab.start("patient", "near"), lab.start("hasty", "far")
    for caller in (patient, hasty):
        caller.train()
    lab.may_answer.clear()
    rounds = [in_background(caller.train) for caller in (patient, hasty)]
    finishing = in_background(lambda: (rounds[1].exception(), hasty.session.finish()))
    report = lab.command("stop", hasty.session.run_id, "--now")
    error, result = finishing.result(60)
    assert (report["state"], type(error)) == ("stopped", RunStoppedError)
    assert (result.ended, result.rounds_completed) == ("stopped", 1)
    assert "lost the orchestrator" not in str(hasty.events)

    stopping = lab.stop("patient")
    assert lab.states() == [("patient", "stopping")]
    lab.may_answer.set()
    rounds[0].result(60)
    lab.restart()
    assert "still holds" in stopping.result(status=1)["message"]
    with pytest.raises(RunStoppedError):
        patient.train()
    result = patient.session.finish(was_stopped=True)
    assert (result.ended, result.rounds_completed, lab.states()) == ("stopped", 2, [])
    assert not (lab.cluster.state / "journal" / result.run_id).exists()
    assert "stopped" in call("runs", lab.cluster.state).stdout
    with pytest.raises(InputError, match="was stopped, so nothing is left"):
        lab.resume("patient").begun.result()


def test_a_run_that_is_not_there_is_named_with_those_that_are(lab):
    assert "None is in progress" in lab.command("stop", "nightly", status=2)["message"]
    twins = [lab.start("twin", id) for id in ("near", "far")]
    ids = [twin.begun.result().run_id for twin in twins]
    for command in (["stop"], ["policy", "set", "steady", "--run"]):
        message = lab.command(*command, "nightly", status=2)["message"]
        assert all(word in message for word in ("no run 'nightly'", "'twin'", *ids))
        message = lab.command(*command, "twin", status=2)["message"]
        assert all(word in message for word in ("2 runs are named 'twin'", *ids))

    assert [report.id for report in gather_devices(lab.app, lab.endpoint, 1, 9)] == ["middle"]
    assert len(gather_devices(lab.app, lab.endpoint, 3, 9, with_busy=True)) == 3
    with pytest.raises(FedjouleError, match=r"have devices 'far', 'near'.*--queue"):
        gather_devices(lab.app, lab.endpoint, 2, 9)

    for twin in twins:
        twin.train()
        twin.interrupt()
    wait_for(lambda: not lab.states(), what="both to be interrupted")
    assert "ended already: it is interrupted" in lab.command("stop", ids[0], status=2)["message"]
    for name, words in (("", "went side by side"), ("nightly", "no run 'nightly'")):
        with pytest.raises(InputError, match=words) as refusal:
            lab.resume(name).begun.result()
        assert all(id in str(refusal.value) for id in ids)

    lab.resume(ids[1], "far").begun.result().finish()
    other = lab.start("other", "near")
    with pytest.raises(FedjouleError, match="one run at a time"):
        lab.resume(ids[0]).begun.result()
    resumed = lab.resume(ids[0], "near", queues=True)
    other.begun.result().finish()
    assert resumed.begun.result(60).finish().run_id == ids[0]


def test_a_policy_that_crashes_or_hangs_holds_up_no_other_run(lab):
    options = {"policies": {"faulty": {"faults": "plan crash hang"}}}
    faulty = lab.start("faulty", "near", policy="faulty", tables=options)
    options = {"policies": {"faulty": {"faults": "plan"}}}
    sound = lab.start("sound", "far", policy="faulty", tables=options)
    for _ in range(2):
        faulty.train()
        sound.train()
    hanging = in_background(faulty.train)
    sound.train()
    result = sound.session.finish()
    assert not hanging.done()
    assert [round.policy for round in result.rounds] == ["faulty"] * 3
    assert "falls back" not in json.dumps(result.warnings)
    assert "crashed its process" in str(faulty.events)
    hanging.result(60)
