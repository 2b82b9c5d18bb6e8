"""The devices of one run: who is ready for it, and what each is like."""

import asyncio
import contextlib
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fedjoule import Device, FedjouleError, Fleet, InputError, Scenario
from fedjoule._errors import ResumableError
from fedjoule._model import link_rate_bps
from fedjoule._rounds import Punctuality, quorum_size
from fedjoule._text import named, sanitize_text
from fedjoule_orchestrator._devices.app_courier import AppCourier
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._devices.specs import reported_device, within_link
from fedjoule_orchestrator._ledger.rows import EnergyRow
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_orchestrator._rounds.rows import Spending
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_proto._wire import describe_app, is_other_project, stable_id
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.operator_pb2 import RunRequest

# A chunk should take about this long on a device's link, so that leases get through between them.
_CHUNK_SECONDS = 0.25
_CHUNK_BYTES_RANGE = (16 * 1024, 1024 * 1024)
# A link that is slower than its model shows as a device that leaves, so its chunks then shrink.
_SHRINKING = 8
_FAREWELL_SECONDS = 5.0


class Member(NamedTuple):
    connection: Connection
    device: Device
    chunk_bytes: int


class Members:
    """Only the scenario's devices take part. Each may come and go at any time."""

    def __init__(
        self,
        scenario: Scenario,
        request: RunRequest,
        registry: Registry,
        recorder: RunRecorder,
        courier: AppCourier,
    ) -> None:
        self._forecast_rounds = scenario.rounds
        self.ready: dict[str, Member] = {}
        # All that have been ready at some time.
        self.joined: set[str] = set()
        self.ids_by_node = {stable_id(id): id for id in scenario.devices.ids}
        self.punctuality = Punctuality()
        # Set before `close`, so that devices keep nothing for a resumption.
        self.is_completed = False
        # The earliest round in which a device's next energy report may be entered.
        self.round_of_report: Callable[[str], int] = lambda _: 0
        self._listed = {device.id: device for device in scenario.devices}
        self._channels = {"": scenario.channel, **scenario.cells}
        self._cell_sizes = Counter(d.cell for d in self._listed.values() if d.link == "radio")
        self._request, self._registry, self._recorder = request, registry, recorder
        self._courier = courier
        self._refusals: dict[str, FedjouleError] = {}
        # What each device has reported since its last round.
        self._spending: dict[str, Spending] = {}
        self._sitting_out: set[str] = set()
        self._deliveries: dict[str, Delivery] = {}
        # By device and boot id.
        self._last_reports: dict[tuple[str, str], int] = {}
        self._chunk_limits: dict[str, int] = {}
        self._is_gathered = False
        self._waited_for: Collection[str] = ()
        self._stop: FedjouleError | None = None
        self._leaving: set[str] | None = None
        self._changed = asyncio.Event()

    @property
    def rounds(self) -> int:
        return max(self._forecast_rounds, self._recorder.rounds_completed + 1)

    @property
    def waiting_for(self) -> list[str]:
        """The absent devices that hold the run up."""
        return self.awaited(self._waited_for)

    def stop_waiting(self, error: FedjouleError) -> None:
        """From now on, a wait for a quorum raises this."""
        self._stop = error
        self._changed.set()

    def open(self) -> None:
        self._registry.claim(self._request.run_id, self._listed)
        self._registry.watchers[self._request.run_id] = self
        self._registry.couriers[self._request.run_id] = self._courier
        for connection in self._registry.connected.values():
            self.on_connected(connection)

    async def close(self) -> None:
        """Have each device restore its hardware and send its last energy report."""
        self._registry.couriers.pop(self._request.run_id).close()
        leaving = self._registry.release(self._request.run_id, is_completed=self.is_completed)
        self._leaving = leaving
        try:
            await self.wait_until(lambda: not leaving, _FAREWELL_SECONDS)
        finally:
            del self._registry.watchers[self._request.run_id]

    async def wait_until(self, condition: Callable[[], bool], seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._changed.clear()
                    await self._changed.wait()
        return condition()

    async def gather(
        self, ids: Collection[str], seconds: float, *, all_needed: bool, spare_seconds: float = 0.0
    ) -> None:
        """Wait for these devices. Raises if none comes, or if `all_needed` and one does not.

        While none at all has come, the wait goes on for up to `spare_seconds` more.
        """

        def is_settled() -> bool:
            if all_needed and self._refusals:
                return True
            return len(self.ready) + len(self._refusals) >= len(ids) and not self.awaited(ids)

        self._waited_for = ids
        if not await self.wait_until(is_settled, min(seconds, 1.0)):
            self._recorder.tell(f"waiting up to {seconds:g} s for {named(self.awaited(ids))}")
            await self.wait_until(is_settled, max(seconds - 1.0, 0.0))
        if spare_seconds > 0 and not (self.ready or is_settled()):
            self._recorder.tell(f"no device has come; waiting up to {spare_seconds:g} s more")
            if await self.wait_until(lambda: bool(self.ready), spare_seconds):
                await self.wait_until(is_settled, seconds)
            else:
                seconds += spare_seconds
        if self._refusals and (all_needed or not self.ready):
            raise next(iter(self._refusals.values()))
        if missing := self.awaited(ids):
            step, advice = self._explain_absence(missing)
            problem = f"{named(missing)} did not {step} within {seconds:g} s"
            if all_needed or not self.ready:
                raise FedjouleError(f"{problem}. {advice}")
            self._recorder.record("short", f"{problem}; going on with the rest")
        self._is_gathered, self._waited_for = True, ()

    def quorum_of(self, devices: int) -> int:
        return quorum_size(self._request.quorum, devices)

    def has_quorum(self, ids: Sequence[str]) -> bool:
        return sum(id in self.ready for id in ids) >= self.quorum_of(len(ids))

    async def await_quorum(self, ids: Sequence[str]) -> None:
        seconds = self._request.wait_seconds
        absent = named(sorted(id for id in ids if id not in self.ready))
        self._recorder.tell(f"short of a quorum; waiting up to {seconds:g} s for {absent}")
        self._waited_for = ids
        try:
            await self.wait_until(lambda: bool(self._stop) or self.has_quorum(ids), seconds)
        finally:
            self._waited_for = ()
        if self._stop:
            raise self._stop
        if not self.has_quorum(ids):
            raise ResumableError(
                f"a round needs {self.quorum_of(len(ids))} of its {len(ids)} devices, and {absent} "
                f"did not come back within {seconds:g} s. Start them, then"
            )

    def awaited(self, ids: Iterable[str]) -> list[str]:
        return [id for id in ids if id not in self.ready and id not in self._refusals]

    @property
    def ready_ids(self) -> list[str]:
        """In the scenario's order."""
        return [id for id in self._listed if id in self.ready]

    def fleet(self, ids: Sequence[str]) -> Fleet:
        """These devices as last reported, or as the scenario has them if they are not here."""
        members = [self.ready.get(id) for id in ids]
        devices = [
            within_link(m.device, m.connection.link) if m else self._listed[id]
            for id, m in zip(ids, members, strict=True)
        ]
        gains = [
            (m and d.link == "radio" and m.connection.gain) or d.gain
            for m, d in zip(members, devices, strict=True)
        ]
        # Until a round has shown the loader's length, any share of a step counts as possible.
        batches = np.full(len(ids), math.inf if self._request.uses_batches else math.nan)
        fleet = Fleet.from_devices(devices)
        return fleet.with_columns(gain=np.array(gains), batches_per_step=batches)

    def excuse_all_but(self, ids: Collection[str]) -> None:
        """As in plans, a device's idle power counts only in the rounds in which it takes part."""
        for id, member in self.ready.items():
            # Sitting out ends a device's task, and a pushed evaluation may be under way.
            if id not in ids and id not in self._sitting_out and id not in self._deliveries:
                self._sitting_out.add(id)
                member.connection.send(sit_out=pb.SitOut(run_id=self._request.run_id))

    def keep_waiting(self, members: Iterable[Member], round: int) -> None:
        """The round's plan gives these no work. They idle through it, and that is metered."""
        for member in members:
            self._sitting_out.discard(member.device.id)
            member.connection.send(sit_out=pb.SitOut(run_id=self._request.run_id, round=round))

    @contextlib.contextmanager
    def at_work(self, deliveries: Mapping[str, Delivery]) -> Iterator[None]:
        """A device that sat out meters again, and one that comes back meanwhile goes on."""
        self._sitting_out.difference_update(deliveries)
        self._deliveries.update(deliveries)
        try:
            yield
        finally:
            for id, delivery in deliveries.items():
                if self._deliveries.get(id) is delivery:
                    del self._deliveries[id]

    def take_spending(self, ids: Iterable[str]) -> dict[str, Spending]:
        return {id: self._spending.pop(id, Spending()) for id in ids}

    def on_connected(self, connection: Connection) -> None:
        if connection.id in self._listed and self._leaving is None:
            self._refusals.pop(connection.id, None)
            request = self._request
            prepare = pb.Prepare(
                run_id=request.run_id,
                run_config=request.run_config,
                seed=request.seed,
            )
            self._courier.prepare(connection, prepare)

    def on_disconnected(self, connection: Connection, reason: str) -> None:
        if self._leaving is not None:
            self._leaving.discard(connection.id)
        elif (member := self.ready.pop(connection.id, None)) and self._is_gathered:
            self._chunk_limits[connection.id] = member.chunk_bytes // _SHRINKING
            self._recorder.record("short", f"device {connection.id!r} left: {reason}")
        self._changed.set()

    def on_prepared(self, connection: Connection, prepared: pb.Prepared) -> None:
        id = connection.id
        if id not in self._listed or id in self.ready:
            return
        if refusal := self._refusal(connection, prepared):
            self._refusals[id] = refusal
            self._recorder.record("short", str(refusal), tell=self._is_gathered)
        else:
            if prepared.app.fingerprint != self._request.app.fingerprint:
                self._recorder.record(
                    "warning",
                    f"device {id!r} has the app {sanitize_text(describe_app(prepared.app))}, "
                    f"but the run has {describe_app(self._request.app)}",
                )
            if missing := sanitize_text(", ".join(prepared.missing_dependencies)):
                text = f"device {id!r} lacks dependencies that the app declares: {missing}"
                self._recorder.record("warning", text)
            if self._is_gathered:
                self._recorder.tell(f"device {id!r} has joined")
            connection.held_model = prepared.held_model
            self.ready[id] = self._member(connection)
            self.joined.add(id)
            self.punctuality.forget(id)
            self._sitting_out.discard(id)
            if delivery := self._deliveries.get(id):
                delivery.on_return(connection)
        self._changed.set()

    def on_specs(self, connection: Connection) -> None:
        if connection.id in self.ready:
            self.ready[connection.id] = self._member(connection)

    def on_energy(self, rows: list[EnergyRow]) -> None:
        if not rows or rows[0].device not in self._listed:
            return
        if (round := self.round_of_report(rows[0].device)) > rows[0].round:
            rows = [row._replace(round=round) for row in rows]
        self._recorder.hold(rows)
        # An agent that has reconnected sends again whatever it has not heard confirmed.
        agent = rows[0].device, rows[0].boot_id
        if rows[0].number > self._last_reports.get(agent, 0):
            self._last_reports[agent] = rows[0].number
            self._spending.setdefault(rows[0].device, Spending()).add(rows)

    def on_run_ended(self, connection: Connection) -> None:
        if self._leaving is not None:
            self._leaving.discard(connection.id)
            self._changed.set()

    def _refusal(self, connection: Connection, prepared: pb.Prepared) -> FedjouleError | None:
        source = sanitize_text(connection.registration.energy_source)
        if refusal := self._courier.refusal(connection, prepared):
            return refusal
        if prepared.error:
            return InputError(f"device {connection.id!r}: {sanitize_text(prepared.error)}")
        if is_other_project(prepared.app, self._request.app):
            return InputError(
                f"device {connection.id!r} has the project {sanitize_text(prepared.app.name)!r}, "
                f"but this run is of {self._request.app.name!r}. Copy that app to the device, and "
                "give its folder to the agent's --app, or start the agent with --accept-apps."
            )
        if self._request.require_measured and source != "measured":
            return InputError(
                f"--require-measured: the energy of device {connection.id!r} is {source}. "
                "`fedjoule-agent doctor` on that device says how to give it a meter."
            )
        return None

    def _member(self, connection: Connection) -> Member:
        device = self._listed[connection.id]
        try:
            device = reported_device(device, connection.registration.specs)
        except ValueError as error:
            self._registry.drop(device.id, "specs", str(error))
            text = f"the specs that device {device.id!r} reports are not used: {error}"
            self._recorder.record("warning", text)
        channel, sender = self._channels[device.cell], within_link(device, connection.link)
        band, noise = channel.bandwidth_hertz, channel.noise_watts
        rate_bps = float(link_rate_bps(sender, device.max_power_watts, band, noise))
        least, most = _CHUNK_BYTES_RANGE
        # All devices of a cell download at once, and share its channel for that.
        sharers = self._cell_sizes[device.cell] if device.link == "radio" else 1
        chunk_bytes = int(rate_bps / 8 / sharers * _CHUNK_SECONDS)
        chunk_bytes = min(chunk_bytes, self._chunk_limits.get(device.id, most))
        return Member(connection, device, max(chunk_bytes, least))

    def _explain_absence(self, missing: Sequence[str]) -> tuple[str, str]:
        """What these devices have yet to do, and what the user can do about it."""
        if all(id in self._registry.connected for id in missing):
            return "load the app", "Look at the agents' logs, or give a longer --wait."
        advice = (
            "Start `fedjoule-agent run --id ID` on each, or give --wait or --start-with-present."
        )
        if others := [id for id in self._registry.connected if id not in self._listed]:
            advice += f" Connected, but not in the scenario: {named(others)}."
        return "connect", advice
