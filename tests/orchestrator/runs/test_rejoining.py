"""A caller that loses its orchestrator, step by step, so that each moment is the unlucky one."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

import fedjoule
from fedjoule._control.controller import Controller
from fedjoule_compat._flower.messages import FlowerApp
from fedjoule_orchestrator._devices.app_courier import AppCourier
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EventRow
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._rounds.rows import round_record
from fedjoule_orchestrator._runs.members import Members
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._channels.channels import Address, Endpoint
from fedjoule_proto.v1.agent_pb2 import Prepared, Register
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader, RunRequest
from fedjoule_runner._training import RunOptions, new_run_request, resume_request
from fedjoule_runner._training import grpc_session as session
from support.cluster import IDS, TINY_APP, Cluster, wait_for, write_tiny_scenario
from support.fakes.scripted_device import ScriptedDevice
from support.ledgers import MadeUpRun


class Scene:
    """One orchestrator, with callers and scripted devices in this process."""

    def __init__(self, cluster, stack):
        self.cluster, self._stack, self.notices = cluster, stack, []
        cluster.serve()
        self._endpoint = Endpoint(Address.parse(cluster.address, "--listen"))
        self._app = FlowerApp(TINY_APP)

    def connect(self):
        for id in IDS:
            self._stack.enter_context(ScriptedDevice(self._endpoint, id))

    def restart(self):
        self.cluster.orchestrator.kill()
        self.cluster.orchestrator.wait()
        self.cluster.serve()
        self.connect()

    def start(self):
        scenario = fedjoule.load_scenario(self.cluster.scenario)
        return self.enter(new_run_request(self._app, scenario, RunOptions()))

    def resume(self):
        return self.enter(resume_request(self._app, "", 60))

    def enter(self, request):
        caller = session.GrpcSession(self._endpoint, request, self.notices.append)
        return self._stack.enter_context(caller)


@pytest.fixture
def scene(tmp_path):
    with Cluster(tmp_path) as cluster, ExitStack() as stack:
        yield Scene(cluster, stack)


def test_a_caller_outlasts_restarts_until_another_takes_its_run(scene, monkeypatch):
    # One test, since each start of an orchestrator takes a second.
    monkeypatch.setattr(session, "_FIRST_CONTACT_SECONDS", 0.0)
    with ThreadPoolExecutor() as threads:
        starting = threads.submit(scene.start)
        wait_for(lambda: "waiting up to" in str(scene.notices), what="the wait for devices")
        scene.restart()
        first = starting.result()

    # A replay needs the listing, which this orchestrator has never heard of.
    listing = first.list_nodes(1, 0)
    scene.restart()
    first.exchange(ExchangeHeader(sequence=1), [], is_training=False)
    scene.restart()
    second = scene.resume()
    assert len(listing.node_ids) == 3 and second.list_nodes(1, 0) == listing

    second.__exit__(None, None, None)
    wait_for(lambda: ": interrupted" in scene.cluster.orchestrator.log, what="the run to end")
    with pytest.raises(fedjoule.FedjouleError, match="another `fedjoule run` has resumed") as stop:
        first.list_nodes(2, 0)
    third = scene.resume()
    first.__exit__(stop.type, stop.value, None)
    assert third.list_nodes(2, 0) == listing

    scene.cluster.state = scene.cluster.folder / "another"
    MadeUpRun("done").write(scene.cluster.state)
    scene.restart()
    with pytest.raises(fedjoule.FedjouleError, match="restarted on another --state"):
        third.list_nodes(2, 0)
    late = scene.enter(RunRequest(run_id="done"))
    with pytest.raises(fedjoule.FedjouleError, match="has resumed run done"):
        late.list_nodes(1, 0)
    assert late.finish().rounds_completed == 6


@pytest.fixture
def gathering(tmp_path):
    """A run's members before it is in the ledger, and `join(id)` to make a device ready."""
    scenario = fedjoule.load_scenario(write_tiny_scenario(tmp_path / "scenario.toml"))
    anywhere = Address("127.0.0.1", 0)
    with closing(Ledger(tmp_path)) as ledger:
        registry = Registry(Settings(state_dir=tmp_path, listen=anywhere, metrics=anywhere), ledger)
        recorder = RunRecorder("run", ledger)
        courier = AppCourier(request := RunRequest(run_id="run"), ledger, print)
        members = Members(scenario, request, registry, recorder, courier)
        members.open()

        async def join(id):
            connection = await registry.admit(Register(device_id=id, boot_id="boot"), 0.0)
            members.on_prepared(connection, Prepared(run_id="run"))

        yield SimpleNamespace(**locals())


def test_a_device_that_leaves_just_before_the_start_makes_the_run_short(gathering):
    async def play():
        for id in IDS:
            await gathering.join(id)
        await gathering.members.gather(IDS, 60, all_needed=True)
        gathering.registry.remove(gathering.registry.connected["far"], "it died")

    asyncio.run(play())
    gathering.recorder.open(MadeUpRun("run").row)
    events = [(event.kind, event.text) for event in gathering.ledger.rows(EventRow, "run")]
    assert events == [("short", "device 'far' left: it died")]


def test_a_device_that_is_still_loading_the_app_is_not_said_to_be_absent(gathering):
    async def play():
        await gathering.registry.admit(Register(device_id="far", boot_id="boot"), 0.0)
        await gathering.members.gather(["far"], 0, all_needed=True)

    with pytest.raises(fedjoule.FedjouleError, match="'far' did not load the app"):
        asyncio.run(play())


def test_a_rejoin_waits_on_while_no_device_is_back(gathering):
    async def play():
        waiting = gathering.members.gather(IDS, 0, all_needed=False, spare_seconds=60)
        waiting = asyncio.create_task(waiting)
        while "no device has come" not in (await gathering.recorder.news.get()).notice.text:
            pass
        await gathering.join("near")
        await waiting

    asyncio.run(play())
    assert gathering.members.ready_ids == ["near"]


def test_outages_cost_their_own_time_and_no_more():
    def next_round_seconds(outage_seconds):
        """After outages before rounds 3 and 6, with as much more time as they took."""
        run = MadeUpRun("run", rounds=100)
        deadline = run.scenario.deadline_seconds + 2 * outage_seconds
        controller = Controller(run.scenario.replace(deadline=deadline), fedjoule.plan)
        for round in range(1, 6):
            _, row, *rest = run.round(round)
            controller.observe(
                round_record(row, [r for r in rest if isinstance(r, DeviceRoundRow)])
            )
            if round in (2, 5):
                run.row = run.row._replace(elapsed_seconds=run.row.elapsed_seconds + outage_seconds)
                controller.note_outage()
        round_plan = controller.plan_round(run.scenario.devices, run.row.elapsed_seconds)
        return round_plan.plan.round_seconds

    assert next_round_seconds(60) == pytest.approx(next_round_seconds(0), rel=0.03)
