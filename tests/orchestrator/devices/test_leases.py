"""A large fleet gets a longer lease, unless the operator has chosen one."""

import asyncio
import time
from contextlib import closing

import pytest

from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._wire import unbatched
from fedjoule_proto.v1 import agent_pb2 as pb


def settings_in(folder, **changes):
    return Settings(state_dir=folder, listen=None, metrics=None, **changes)


@pytest.mark.parametrize(
    ("devices", "seconds"), [(0, 4), (624, 4), (625, 5), (1000, 8), (1250, 10), (5000, 10)]
)
def test_the_usual_lease_follows_the_fleet(tmp_path, devices, seconds):
    assert settings_in(tmp_path).lease_seconds_for(devices) == seconds
    assert settings_in(tmp_path, lease_seconds=2, lease_grows=False).lease_seconds_for(devices) == 2


def test_devices_hear_of_a_longer_lease_before_they_are_judged_by_it(tmp_path):
    async def play(registry):
        async def admit(id, **abilities):
            return await registry.admit(pb.Register(device_id=id, boot_id="b", **abilities), 0)

        silent = await admit("first-release")
        early, *_, late = [await admit(f"d{n}", takes_longer_lease=True) for n in range(1000)]
        for connection in registry.connected.values():
            connection.heard_at = time.monotonic()
        keeping = asyncio.create_task(registry.keep_leases())
        async with asyncio.timeout(30):
            await silent.closed.wait()
        keeping.cancel()
        assert len(registry.connected) == 1000
        return [unbatched(await anext(each.outgoing())) for each in (early, late, silent)]

    with closing(Ledger(tmp_path)) as ledger:
        registry = Registry(settings_in(tmp_path, lease_seconds=0.5), ledger)
        early, late, silent = asyncio.run(play(registry))

    def terms(messages):
        bodies = (getattr(each, each.WhichOneof("body")) for each in messages)
        return [(b.lease_seconds, b.heartbeat_seconds) for b in bodies if b.lease_seconds]

    assert terms(early) == [(0.5, 0.125), (8, 2)]
    assert terms(late) == [(8, 2)]
    assert terms(silent) == [(0.5, 0.125)]
