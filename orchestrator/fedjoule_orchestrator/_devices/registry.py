"""Which devices are connected, and whether they are still alive."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Iterable
from typing import Literal, Protocol, TypeAlias

from fedjoule import InputError
from fedjoule._inputs import id_complaint
from fedjoule._rounds import Airtime
from fedjoule._text import sanitize_text
from fedjoule._version import VERSION
from fedjoule_orchestrator._devices.app_courier import AppCourier
from fedjoule_orchestrator._devices.app_specs import AppSpecsQuestions
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._devices.reports import (
    LONGEST_BOOT_ID,
    energy_rows,
    is_possible_gain,
    plausible,
    present_watts,
    standby_row,
)
from fedjoule_orchestrator._ledger.rows import EnergyRow
from fedjoule_orchestrator._ledger.usage.standby import StandbyBook
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._settings import HEARTBEATS_PER_LEASE, Settings
from fedjoule_proto._channels import UnreachableError
from fedjoule_proto._wire import SendWindow, optional
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import AppIdentity

_log = logging.getLogger(__name__)

Dropped: TypeAlias = Literal["update", "gain", "specs", "energy"]
_LONGEST_REGISTRATION_BYTES = 64 * 1024
_IDENTIFYING_SECONDS = 3.0


class Watcher(Protocol):
    """Follows the devices on behalf of a run."""

    @property
    def rounds(self) -> int:
        """The highest round that a device may report on."""

    def on_connected(self, connection: Connection) -> None: ...

    def on_disconnected(self, connection: Connection, reason: str) -> None: ...

    def on_prepared(self, connection: Connection, prepared: pb.Prepared) -> None: ...

    def on_specs(self, connection: Connection) -> None: ...

    def on_energy(self, rows: list[EnergyRow]) -> None: ...

    def on_run_ended(self, connection: Connection) -> None: ...


class Registry:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self.connected: dict[str, Connection] = {}
        # Devices that have left, oldest first, with when they did on the monotonic clock.
        self.departed: dict[str, float] = {}
        # How many impossible things have been dropped, by kind.
        self.dropped: Counter[Dropped] = Counter()
        # By run id.
        self.watchers: dict[str, Watcher] = {}
        self.couriers: dict[str, AppCourier] = {}
        self.app_specs = AppSpecsQuestions()
        # By device id: the run in which it is to stay.
        self._claims: dict[str, str] = {}
        self.standby = StandbyBook(ledger)
        # The cells that runs share.
        self.airtime = Airtime()
        self._settings, self._ledger = settings, ledger
        self._complained: set[tuple[str, Dropped]] = set()

    def claim(self, run_id: str, device_ids: Iterable[str]) -> None:
        self._claims.update(dict.fromkeys(device_ids, run_id))

    def release(self, run_id: str, *, is_completed: bool = False) -> set[str]:
        """Tell a run's devices that it has ended. Returns those that were there to hear it."""
        told = {id for id in self.connected if self._claims.get(id) == run_id}
        for id in told:
            self.connected[id].send(end_run=pb.EndRun(run_id=run_id, is_completed=is_completed))
        self._claims = {id: run for id, run in self._claims.items() if run != run_id}
        return told

    async def admit(self, registration: pb.Register, clock_seconds: float) -> Connection:
        connection = Connection(registration, self._settings.lease_seconds_for(len(self.connected)))
        connection.hear(clock_seconds, time.monotonic())
        if registration.resumes:
            connection.window = SendWindow.for_lease(connection.lease_seconds)
        await self._make_way(registration)
        connection.heard_at = time.monotonic()
        if registration.specs.HasField("gain"):
            self.note_gain(connection, registration.specs.gain)
        self.connected[connection.id] = connection
        self.departed.pop(connection.id, None)
        welcome = pb.Welcome(
            heartbeat_seconds=connection.heartbeat_seconds,
            lease_seconds=connection.lease_seconds,
            resumes=True,
            takes_standby=True,
            run_id=self._claims.get(connection.id, ""),
        )
        connection.send(welcome=welcome)
        _log.info("device %r connected", connection.id)
        if (theirs := registration.agent_version) and theirs != VERSION:
            _log.info("device %r has fedjoule %r, and this is %s", connection.id, theirs, VERSION)
        for watcher in self.watchers.values():
            watcher.on_connected(connection)
        return connection

    def remove(self, connection: Connection, reason: str) -> None:
        if self.connected.get(connection.id) is not connection:
            return
        del self.connected[connection.id]
        self.departed[connection.id] = time.monotonic()
        if len(self.departed) > self._settings.max_devices:
            del self.departed[next(iter(self.departed))]
        _log.info("device %r is gone: %s", connection.id, reason)
        connection.close(reason)
        self.standby.hurry()
        for watcher in self.watchers.values():
            watcher.on_disconnected(connection, reason)

    def _replace_specs(self, connection: Connection, specs: pb.DeviceSpecs) -> None:
        connection.registration.specs.CopyFrom(specs)
        for watcher in self.watchers.values():
            watcher.on_specs(connection)

    def receive(self, connection: Connection, message: pb.FromAgent) -> None:
        now = time.monotonic()
        connection.hear(message.clock_seconds, now)
        step = message.WhichOneof("body")
        if step in ("outcome", "prepared") and (body := getattr(message, step)).HasField("specs"):
            self._replace_specs(connection, body.specs)
        match step:
            case "heartbeat":
                beat, connection.is_catching_up = message.heartbeat, False
                connection.battery_fraction = plausible(optional(beat, "battery_fraction"), 0, 1)
                connection.link, connection.power_watts = beat.link, present_watts(beat)
                if beat.HasField("gain"):
                    self.note_gain(connection, beat.gain)
            case "energy":
                self._record_energy(connection, message.energy)
            case "standby":
                self._record_standby(connection, message.standby)
            case "app" | "app_specs" | "fetch_app":
                self._receive_on_apps(connection, message)
            case "prepared" if watcher := self.watchers.get(message.prepared.run_id):
                _note_app(connection, message.prepared.app)
                watcher.on_prepared(connection, message.prepared)
            case "run_ended" if watcher := self.watchers.get(message.run_ended.run_id):
                watcher.on_run_ended(connection)
            case "ready" if connection.recipient and connection.recipient.expects_gain:
                self.note_gain(connection, message.ready.gain)
                connection.recipient.receive(message, now)
            case _ if connection.recipient:
                connection.recipient.receive(message, now)

    def _receive_on_apps(self, connection: Connection, message: pb.FromAgent) -> None:
        match message.WhichOneof("body"):
            case "app":
                _note_app(connection, message.app)
            case "app_specs":
                self.app_specs.hear(connection.id, message.app_specs)
            case "fetch_app" if courier := self.couriers.get(message.fetch_app.run_id):
                courier.on_fetch(connection, message.fetch_app)

    async def identify_apps(self) -> None:
        """Have the devices say which app they hold now. One that is slow keeps its last word."""
        able = [c for c in self.connected.values() if c.registration.answers_identify_app]
        for connection in able:
            connection.has_told_app.clear()
            connection.send(identify_app=pb.IdentifyApp())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_IDENTIFYING_SECONDS):
                for connection in able:
                    await connection.has_told_app.wait()

    def note_gain(self, connection: Connection, gain: float) -> None:
        if is_possible_gain(gain):
            connection.gain = gain
        else:
            self.drop(connection.id, "gain", f"{gain:g} is not a possible gain")

    def drop(self, device_id: str, what: Dropped, reason: str) -> None:
        self.dropped[what] += 1
        if (device_id, what) not in self._complained:
            self._complained.add((device_id, what))
            _log.warning("dropped the %s of device %r: %s", what, device_id, reason)

    async def keep_leases(self) -> None:
        """Renew the leases of the living and end those of the silent, until cancelled."""
        period_seconds = self._settings.lease_seconds / HEARTBEATS_PER_LEASE / 2
        while True:
            # Not the time after the sleep: a stall of our own must not count against a device.
            due_at = time.monotonic() + period_seconds
            await asyncio.sleep(period_seconds)
            is_recorded = self._ledger.catch_up()
            is_standby_recorded = self.standby.commit_if_due()
            lease_seconds = self._settings.lease_seconds_for(len(self.connected))
            for connection in list(self.connected.values()):
                if due_at - connection.heard_at > connection.lease_seconds:
                    self.remove(connection, f"it was silent for {connection.lease_seconds:g} s")
                    continue
                connection.lengthen_lease(lease_seconds)
                if is_recorded:
                    connection.recorded_report = connection.received_report
                if is_standby_recorded:
                    connection.recorded_standby = connection.received_standby
                if due_at - connection.sent_at > connection.heartbeat_seconds - period_seconds / 2:
                    connection.renew_lease()

    async def _make_way(self, registration: pb.Register) -> None:
        device_id = registration.device_id
        if complaint := id_complaint(device_id):
            raise InputError(f"--id: {complaint}.")
        too_long = registration.ByteSize() > _LONGEST_REGISTRATION_BYTES
        if too_long or not 0 < len(registration.boot_id) <= LONGEST_BOOT_ID:
            raise InputError(f"the registration of device {device_id!r} is malformed.")
        if namesake := self.connected.get(device_id):
            if namesake.registration.boot_id == registration.boot_id:
                self.remove(namesake, "it connected anew")
            else:
                # After a reboot the old connection lingers until its lease lapses.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(namesake.lease_seconds + namesake.heartbeat_seconds):
                        await namesake.closed.wait()
        if device_id in self.connected:
            raise InputError(
                f"another agent is connected as {device_id!r}. Give each its own --id."
            )
        if len(self.connected) >= self._settings.max_devices:
            raise UnreachableError(f"the orchestrator is full, with {len(self.connected)} devices")

    def _record_standby(self, connection: Connection, report: pb.StandbyReport) -> None:
        try:
            row = standby_row(connection.id, report)
        except ValueError as error:
            self.drop(connection.id, "energy", f"in standby, {error}")
            return
        self.standby.add(row)
        connection.received_standby = pb.StandbyId(boot_id=row.boot_id, number=row.number)

    def _record_energy(self, connection: Connection, report: pb.EnergyReport) -> None:
        connection.received_report = max(connection.received_report, report.number)
        try:
            rows = energy_rows(connection, report)
        except ValueError as error:
            self.drop(connection.id, "energy", str(error))
            return
        # The round is part of the ledger's key, and that of a pushed task's report is not fixed.
        if connection.is_catching_up and rows and self._ledger.has_report(rows[0]):
            return
        if watcher := self.watchers.get(report.run_id):
            rounds, record = watcher.rounds, watcher.on_energy
        elif run := self._ledger.run(report.run_id):
            begun = self._ledger.rounds_completed(run.run_id) + 1
            rounds, record = max(run.rounds, begun), self._ledger.add
        else:
            return
        if report.round > rounds:
            self.drop(connection.id, "energy", f"it is of round {report.round}, of {rounds}")
        else:
            record(rows)


def _note_app(connection: Connection, app: AppIdentity) -> None:
    texts = {name: sanitize_text(getattr(app, name)) for name in ("name", "version", "fingerprint")}
    connection.registration.app.CopyFrom(AppIdentity(**texts))
    connection.has_told_app.set()
