"""A device judges a bundle by itself, whatever the orchestrator has let through."""

import asyncio
import os
import stat
from functools import partial
from unittest.mock import AsyncMock, Mock

import pytest

from fedjoule import InputError
from fedjoule._text import sanitize_text
from fedjoule_agent._hardware.emulated import EmulatedHardware, load_emulation
from fedjoule_agent._runtime import Agent, StreamTransport, accept_apps_in, agent, controls_of
from fedjoule_agent._trainers import AppCache, AppEnvironment, Worker
from fedjoule_compat._identity import identify_app
from fedjoule_proto.v1 import agent_pb2 as pb
from support.cluster import TINY_APP, write_tiny_scenario
from support.fakes.bundles import bad_bundles, sha256, zipped

CLIENT = b"from flwr.clientapp import ClientApp\napp = ClientApp()\n"


class ServingLink:
    """Stands for a connection to an orchestrator that offers any bytes as a run's app."""

    lease_seconds = 60

    def __init__(self):
        self.inbox, self.prepared, self.sent = asyncio.Queue(), asyncio.Queue(), []
        self.receive, self.close, self.flushed = self.inbox.get, AsyncMock(), AsyncMock()
        self.sent_at, self.parts_left = 0.0, float("inf")
        self.inbox.put_nowait(pb.ToAgent(welcome={"heartbeat_seconds": 60, "lease_seconds": 60}))

    def offer(self, run_id, data, digest=None):
        self._data, digest = data, digest or sha256(data)
        app = pb.SentApp(identity={"name": "sent"}, digest=digest, size_bytes=len(data))
        self.inbox.put_nowait(pb.ToAgent(prepare={"run_id": run_id, "app": app}))

    async def answer_to(self, *offer):
        self.offer(*offer)
        return await self.prepared.get()

    def send(self, **body):
        self.sent.append(message := pb.FromAgent(**body))
        if message.HasField("prepared"):
            self.prepared.put_nowait(message.prepared)
        elif message.HasField("fetch_app") and self.parts_left:
            self.parts_left -= 1
            wanted = message.fetch_app
            data = self._data[wanted.offset : wanted.offset + wanted.most_bytes]
            part = pb.AppPart(digest=wanted.digest, offset=wanted.offset, data=data)
            self.inbox.put_nowait(pb.ToAgent(app_part=part))

    def offsets_asked(self):
        return [each.fetch_app.offset for each in self.sent if each.HasField("fetch_app")]


@pytest.fixture
def with_agent(tmp_path, monkeypatch):
    """Plays `script(link)` against an agent whose cache is `tmp_path`/cache."""

    async def play(script, accepts):
        scenario = write_tiny_scenario(tmp_path / "scenario.toml")
        controls = controls_of(EmulatedHardware(load_emulation(scenario, "near", None, None)[0]))
        monkeypatch.setattr(agent, "Link", Mock(return_value=(link := ServingLink())))
        worker_for = partial(Worker, environment=(environment := AppEnvironment()))
        apps = None
        if accepts:
            apps = accept_apps_in(tmp_path / "cache", environment, worker_for, None, controls)
        transport = StreamTransport(apps.trainer if apps else worker_for(TINY_APP))
        serving = asyncio.create_task(
            Agent("near", Mock(), controls, transport, None, apps).serve()
        )
        try:
            async with asyncio.timeout(90):
                await script(link)
        finally:
            serving.cancel()
            await asyncio.wait([serving])

    return lambda script, accepts=True: asyncio.run(play(script, accepts))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def test_a_bad_bundle_is_refused_and_nothing_is_written(with_agent, tmp_path):
    async def script(link):
        before = sorted(tmp_path.rglob("*"))
        for name, (data, digest, words) in bad_bundles(tmp_path).items():
            asked_before = link.offsets_asked()
            assert words in (await link.answer_to(name, data, digest)).error
            assert sorted(tmp_path.rglob("*")) == before, name
            assert (link.offsets_asked() == asked_before) == (
                name in ("too large", "digest as a path")
            )

    with_agent(script)


def test_without_the_flag_no_code_is_taken(with_agent, tmp_path):
    data = zipped(("tiny/client_app.py", f"open('{tmp_path}/ran', 'w')\n".encode() + CLIENT))

    async def script(link):
        link.offer("run", data)
        link.inbox.put_nowait(pb.ToAgent(app_part={"digest": sha256(data), "data": data}))
        assert (await link.prepared.get()).app == identify_app(TINY_APP)
        assert not link.sent[0].register.accepts_apps and link.offsets_asked() == []

    with_agent(script, accepts=False)
    assert [path.name for path in tmp_path.iterdir()] == ["scenario.toml"]


def test_a_stalled_download_goes_on_and_a_hanging_app_gives_way_to_the_next(with_agent, tmp_path):
    hanging = f"import os, time\nos.mkdir(f'{tmp_path}/pid-{{os.getpid()}}')\ntime.sleep(600)"
    data = zipped(("tiny/client_app.py", hanging.encode()), ("notes.md", bytes(100_000)))
    manifest = (TINY_APP / "pyproject.toml").read_bytes()
    manifest = manifest.replace(b"[tool", b'dependencies = ["not-here>=1"]\n[tool', 1)

    async def script(link):
        link.parts_left = 2
        link.offer("first", data)
        await until(lambda: len(link.offsets_asked()) == 3)
        link.parts_left = float("inf")
        link.offer("first", data)
        await until(lambda: list(tmp_path.glob("pid-*")))
        assert link.offsets_asked()[:4] == [0, 4096, 12288, 12288]

        prepared = await link.answer_to(
            "next", zipped(("tiny/client_app.py", CLIENT), manifest=manifest)
        )
        assert (prepared.run_id, prepared.error, prepared.app.name) == ("next", "", "sent")
        assert prepared.missing_dependencies == ["not-here"]
        needy = zipped(("tiny/client_app.py", b"import not_here"), manifest=manifest)
        error = sanitize_text((await link.answer_to("last", needy)).error)
        assert "at tiny/client_app.py:1" in error and "pip install not-here" in error
        with pytest.raises(ProcessLookupError):
            os.kill(int(next(tmp_path.glob("pid-*")).name[4:]), 0)

    with_agent(script)
    assert list(tmp_path.glob("cache/unpacked-*")) == []


def test_unpacked_code_is_read_only_to_others_and_agents_leave_each_others_alone(tmp_path):
    files, mask = {"a/b.py": b""}, os.umask(0o077)
    try:
        first, second = AppCache(tmp_path / "state/apps"), AppCache(tmp_path / "state/apps")
        folder = first.unpack(files, "digest")
    finally:
        os.umask(mask)
    paths = (tmp_path / "state", first.folder, folder, folder / "a", folder / "a/b.py")
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o755] * 4 + [0o644]
    other = second.unpack(files, "digest")
    second.clear()
    assert folder.exists() and not other.exists()


def test_a_cache_that_cannot_be_written_is_named_at_the_start(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match=r"--accept-apps: .*state/apps cannot be written"):
        AppCache(tmp_path / "state/apps")
