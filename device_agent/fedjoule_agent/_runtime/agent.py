"""The agent: stays connected to the orchestrator, and does what it asks."""

import asyncio
import contextlib
import logging
import random
import secrets
import time
from collections.abc import Coroutine
from pathlib import Path

from fedjoule import InputError
from fedjoule._version import VERSION
from fedjoule_agent._metering.energy_log import EnergyLog
from fedjoule_agent._metering.standby_log import StandbyFile
from fedjoule_agent._runtime.answer import Answer
from fedjoule_agent._runtime.apps import OwnApp
from fedjoule_agent._runtime.coder import Coder
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._runtime.link import Link
from fedjoule_agent._runtime.task import TaskExecution
from fedjoule_agent._runtime.transport import Transport
from fedjoule_proto._channels import Endpoint, UnreachableError
from fedjoule_proto._codec import VERSION as CODEC_VERSION
from fedjoule_proto._wire import SendWindow, specs_to_wire
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import AppIdentity

_log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 4.0
# Reading a real radio starts a program, which is too costly for every heartbeat.
_SENSING_PERIOD_SECONDS = 5.0
_LAST_REPORT_SECONDS = 1.0
# A heartbeat that is due within this share of its period goes at once.
_SOON_SHARE = 0.1


class Agent:
    def __init__(
        self,
        device_id: str,
        endpoint: Endpoint,
        controls: Controls,
        transport: Transport,
        state_dir: Path | None = None,
        apps: OwnApp | None = None,
    ) -> None:
        self._id = device_id
        self._boot_id = secrets.token_hex(8)
        self._endpoint = endpoint
        self._controls = controls
        self._transport, self._trainer = transport, transport.trainer
        self._apps = apps or OwnApp(transport.trainer)
        address = str(endpoint.address)
        standby_file = StandbyFile(state_dir / "standby", device_id, address) if state_dir else None
        self._energy = EnergyLog(controls.hardware, self._boot_id, standby_file)
        self._coder = Coder(device_id, state_dir and state_dir / "remainders")
        self._run_id = ""
        self._registered_specs = controls.specs
        self._execution: TaskExecution | None = None
        # The latest, kept in case the orchestrator asks for it again.
        self._answer: Answer | None = None
        self._settling: asyncio.Task[None] | None = None
        self._is_back = asyncio.Event()
        self._background: set[asyncio.Task[None]] = set()
        self._retry_seconds = _FIRST_RETRY_SECONDS

    async def serve(self) -> None:
        """Run until cancelled, or until the orchestrator refuses this device for good."""
        self._energy.open()
        try:
            await self._controls.call(self._controls.learning.start)
            await self._trainer.start()
            last_cause = ""
            while True:
                try:
                    await self._serve_connection()
                except UnreachableError as error:
                    if self._retry_seconds == _FIRST_RETRY_SECONDS or str(error) != last_cause:
                        _log.warning("%s; trying again", str(error).rstrip("."))
                    last_cause = str(error)
                # Jitter keeps a fleet from coming back all at once.
                await asyncio.sleep(self._retry_seconds * random.uniform(0.5, 1))
                self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
        finally:
            await self._stop_task()
            await self._trainer.close()
            await self._apps.end_run(is_completed=True)
            await self._energy.close()

    async def _serve_connection(self) -> None:
        await self._controls.tend()
        link = Link(self._endpoint)
        link.send(register=self._registration())
        # Cancelling a read ends the whole call, and the last report would go down with it.
        listening = asyncio.create_task(self._listen(link))
        try:
            await asyncio.shield(listening)
        except UnreachableError:
            await self._controls.call(self._controls.hardware.note_lost_lease)
            raise
        except asyncio.CancelledError:
            await self._end_run(link)
            await self._energy.settle()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LAST_REPORT_SECONDS):
                    await link.flushed()
            raise
        finally:
            self._energy.standby.disconnect()
            for job in (listening, *self._background):
                job.cancel()
            await self._carry_on_alone()
            await link.close()

    async def _carry_on_alone(self) -> None:
        """Hand the hardware back, and let the app finish what it is doing."""
        if execution := self._execution:
            await execution.cut_off()
            self._execution = None
        if self._answer:
            self._answer.let_go_of_hardware()
        await self._controls.restore()
        if self._settling is None:
            self._is_back.clear()
            self._settling = asyncio.create_task(self._stop_metering_once_idle())

    async def _stop_metering_once_idle(self) -> None:
        """Waiting for an orchestrator that is down is no part of a run's energy."""
        if (answer := self._answer) and answer.reply and answer.is_in_progress:
            back = asyncio.create_task(self._is_back.wait())
            await asyncio.wait([answer.reply, back], return_when=asyncio.FIRST_COMPLETED)
            back.cancel()
        # Also if the app is still at work, since its round or its run may have ended meanwhile.
        is_alone = not self._is_back.is_set()
        await self._energy.report(is_last=is_alone)
        if is_alone:
            await self._energy.stop()

    def _registration(self) -> pb.Register:
        hardware = self._controls.hardware
        self._registered_specs = self._controls.specs
        specs = dict(self._registered_specs)
        if self._controls.gain is not None:
            specs["gain"] = self._controls.gain
        return pb.Register(
            device_id=self._id,
            boot_id=self._boot_id,
            specs=specs_to_wire(specs),
            app=self._trainer.app,
            energy_source=hardware.meter.source,
            codec_version=CODEC_VERSION,
            agent_version=VERSION,
            takes_work=True,
            resumes=True,
            answers_identify_app=True,
            meters_standby=True,
            takes_longer_lease=True,
            accepts_apps=self._apps.accepts_apps,
            link=self._controls.link,
        )

    async def _listen(self, link: Link) -> None:
        while True:
            message = await link.receive()
            match message.WhichOneof("body"):
                case "welcome":
                    await self._on_welcome(link, message.welcome)
                case "lease":
                    _take_lease(link, message.lease)
                    self._energy.confirm(message.lease.recorded_report)
                    self._energy.standby.confirm(message.lease.recorded_standby)
                    if not self._run_id and self._controls.specs != self._registered_specs:
                        _log.info("this device's limits have changed, so it registers anew")
                        return
                case "prepare":
                    self._in_background(self._prepare(link, message.prepare))
                case "identify_app":
                    self._in_background(self._identify_app(link))
                case "app_part" | "describe_for_app":
                    self._apps.receive(message, link)
                case "task":
                    await self._on_task(link, message.task)
                case "chunk" | "progress" | "grant" | "cancel" if self._execution:
                    self._execution.receive(message)
                case "sit_out" if message.sit_out.run_id == self._run_id:
                    await self._stop_metering_and_restore(link)
                    await self._energy.wait_through(self._run_id, message.sit_out.round)
                case "end_run" if message.end_run.run_id == self._run_id:
                    await self._end_run(link, is_completed=message.end_run.is_completed)

    async def _on_welcome(self, link: Link, welcome: pb.Welcome) -> None:
        _log.info("%s is connected to %s", self._id, self._endpoint.address)
        self._retry_seconds = _FIRST_RETRY_SECONDS
        _take_lease(link, welcome)
        if welcome.resumes:
            link.window = SendWindow.for_lease(welcome.lease_seconds)
        if settling := self._settling:
            self._is_back.set()
            await asyncio.shield(settling)
            self._settling = None
        if welcome.run_id != self._run_id:
            await self._stop_task()
            # It ended while we were away.
            self._run_id = ""
            self._coder.end_run(is_completed=False)
            await self._apps.end_run(is_completed=False)
            await self._energy.stop()
        for report in self._energy.unconfirmed:
            link.send(energy=report)
        self._energy.standby.connect(
            lambda report: link.send(standby=report), is_wanted=welcome.takes_standby
        )
        self._in_background(self._send_heartbeats(link))

    async def _send_heartbeats(self, link: Link) -> None:
        """Any message is a sign of life, so one is needed only after a silence, or for news."""
        controls, sensed_at = self._controls, time.monotonic()
        last_beat = last_sensed = None
        while True:
            sensed = controls.gain, controls.battery_fraction, controls.link
            beat = pb.Heartbeat(
                gain=controls.gain,
                battery_fraction=controls.battery_fraction,
                power_watts=self._energy.present_watts(),
                link=controls.link,
            )
            period_seconds = link.heartbeat_seconds
            wait_seconds = link.sent_at + period_seconds - time.monotonic()
            if sensed != last_sensed or wait_seconds < _SOON_SHARE * period_seconds:
                link.send(heartbeat=beat)
                wait_seconds = period_seconds
            elif beat != last_beat:
                link.send_with_next(heartbeat=beat)
            last_beat, last_sensed = beat, sensed
            if time.monotonic() - sensed_at > _SENSING_PERIOD_SECONDS:
                sensed_at = time.monotonic()
                self._in_background(controls.tend())
            await asyncio.sleep(wait_seconds)

    async def _prepare(self, link: Link, run: pb.Prepare) -> None:
        if run.run_id != self._run_id:
            self._coder.start_run(run.run_id)
            if self._answer and self._answer.run_id != run.run_id:
                await self._stop_task()
                self._answer = None
            await self._energy.stop()
        self._run_id, error = run.run_id, ""
        try:
            if not (self._answer and self._answer.is_in_progress):
                await self._apps.prepare(run, link)
        except InputError as failure:
            error = str(failure)
            _log.error("%s", error)
        app, held = self._trainer.app, self._coder.codec.held
        # The profile follows the app.
        specs = self._registration().specs if self._apps.accepts_apps else None
        link.send(
            prepared=pb.Prepared(
                run_id=run.run_id,
                missing_dependencies=self._trainer.missing_dependencies,
                error=error,
                app=app,
                held_model=held,
                specs=specs,
            )
        )

    async def _identify_app(self, link: Link) -> None:
        try:
            link.send(app=await self._trainer.current_app())
        except (InputError, OSError) as error:
            _log.warning("%s", error)
            link.send(app=AppIdentity(name="none", fingerprint="unreadable"))

    async def _on_task(self, link: Link, task: pb.Task) -> None:
        answer = self._answer
        if self._execution or not (answer and answer.serves(task)):
            await self._stop_task()
        if task.run_id != self._run_id:
            _log.warning("refused a stale task of run %s", task.run_id)
            return
        if report := await self._energy.report_wait(task.round):
            link.send(energy=report)
        if not (answer and answer.serves(task)):
            answer = Answer(task, self._controls, self._transport, self._energy, self._coder)
        self._answer = answer
        self._execution = TaskExecution(
            task,
            device_id=self._id,
            link=link,
            controls=self._controls,
            transport=self._transport,
            energy=self._energy,
            coder=self._coder,
            answer=answer,
        )

    async def _stop_task(self) -> None:
        if execution := self._execution:
            await execution.stop()
            self._execution = None
        if self._answer:
            await self._answer.stop()

    async def _end_run(self, link: Link, *, is_completed: bool = False) -> None:
        run_id, self._run_id = self._run_id, ""
        await self._stop_metering_and_restore(link)
        self._coder.end_run(is_completed=is_completed)
        if is_completed:
            self._answer = None
        await self._apps.end_run(is_completed=is_completed)
        link.send(run_ended=pb.RunEnded(run_id=run_id))

    async def _stop_metering_and_restore(self, link: Link) -> None:
        await self._stop_task()
        if report := await self._energy.report(is_last=True):
            link.send(energy=report)
        await self._energy.stop()
        await self._controls.restore()

    def _in_background(self, work: Coroutine[None, None, None]) -> None:
        job = asyncio.create_task(work)
        self._background.add(job)
        job.add_done_callback(self._background.discard)


def _take_lease(link: Link, terms: pb.Welcome | pb.Lease) -> None:
    if terms.lease_seconds:
        link.lease_seconds, link.heartbeat_seconds = terms.lease_seconds, terms.heartbeat_seconds
