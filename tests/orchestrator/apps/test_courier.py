"""Which devices are offered a run's app, and when its caller is asked for it."""

import asyncio
from contextlib import closing

import pytest

from fedjoule_orchestrator._devices.app_courier import AppCourier
from fedjoule_orchestrator._devices.app_specs import AppSpecsQuestions
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._ledger.rows import AppRow
from fedjoule_orchestrator._ledger.writer import Ledger, StorageError
from fedjoule_proto._wire import unbatched
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import AppIdentity
from fedjoule_proto.v1.operator_pb2 import RunRequest
from support.fakes.bundles import sha256, zipped

BUNDLE = zipped()
DIGEST = sha256(BUNDLE)


@pytest.fixture
def ledger(tmp_path):
    with closing(Ledger(tmp_path)) as ledger:
        yield ledger


def device(id, accepts_apps):
    return Connection(pb.Register(device_id=id, accepts_apps=accepts_apps))


async def orders(connection):
    """All that waits to go out to it."""
    connection.renew_lease()
    return list(unbatched(await anext(connection.outgoing())))[:-1]


def test_no_code_is_asked_for_until_a_device_accepts_it_and_no_other_gets_it(ledger):
    async def play():
        events, plain, late = [], device("plain", False), device("late", True)
        courier = AppCourier(RunRequest(run_id="run", sends_app=True), ledger, events.append)
        courier.prepare(plain, pb.Prepare(run_id="run"))
        assert events == [] and await orders(plain) == [pb.ToAgent(prepare={"run_id": "run"})]

        courier.prepare(late, pb.Prepare(run_id="run"))
        assert [event.app_wanted.run_id for event in events] == ["run"] and not await orders(late)
        await courier.take(BUNDLE, DIGEST, "alice")
        assert [order.prepare.app.digest for order in await orders(late)] == [DIGEST]

        # Asking without reading piles nothing up.
        for connection in (plain, late, late, late):
            courier.on_fetch(connection, pb.FetchApp(digest=DIGEST, most_bytes=2**31))
        assert [order.app_part.data for order in await orders(late)] == [BUNDLE]
        assert await orders(plain) == []

    asyncio.run(play())


def test_a_bundle_that_the_ledger_cannot_record_goes_to_no_device(ledger):
    async def play():
        courier = AppCourier(RunRequest(run_id="run", sends_app=True), ledger, print)
        courier.prepare(near := device("near", True), pb.Prepare(run_id="run"))
        ledger.query("PRAGMA query_only = ON")
        with pytest.raises(StorageError):
            await courier.take(BUNDLE, DIGEST, "alice")
        assert await orders(near) == [] == list(ledger.select(AppRow, "1"))

    asyncio.run(play())


def test_devices_that_accept_apps_are_asked_for_their_specs_with_the_callers_app():
    async def play():
        questions, devices = AppSpecsQuestions(), [device("plain", False), device("near", True)]
        asking = asyncio.create_task(questions.ask(devices, AppIdentity(fingerprint="ours")))
        await asyncio.sleep(0)
        assert [len(await orders(each)) for each in devices] == [0, 1]
        questions.hear("near", pb.AppSpecs(fingerprint="another", specs={"samples": 1}))
        questions.hear("near", pb.AppSpecs(fingerprint="ours", specs={"samples": 2}))
        assert await asking == {"near": pb.DeviceSpecs(samples=2)}

    asyncio.run(play())
