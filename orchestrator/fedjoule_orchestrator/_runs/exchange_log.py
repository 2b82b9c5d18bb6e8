"""A run's exchanges in sequence: commit each once, and answer a repeat as it was answered then."""

import asyncio
import json
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

from fedjoule import FedjouleError
from fedjoule._errors import ResumableError
from fedjoule_orchestrator._ledger.journal import Journal, Reply, bytes_in, checksum_of
from fedjoule_orchestrator._ledger.rows import (
    TRAFFIC_COLUMNS,
    DeviceRoundRow,
    ExchangeRow,
    RoundRow,
    Row,
)
from fedjoule_orchestrator._ledger.spool import ReplySpool
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._rounds.traffic import Traffic
from fedjoule_orchestrator._runs.journal_forecast import outgrowth_warning
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_proto._wire import Payload, is_round
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader, ListNodesResponse

_SET_UP_TYPES = ("get_parameters", "get_properties")
_SMALL_BYTES = 2**20


@dataclass(frozen=True)
class Request:
    """What the `ServerApp` sends in one exchange."""

    header: ExchangeHeader
    payloads: Sequence[Payload]

    @property
    def is_training(self) -> bool:
        return is_round(self.header)

    @property
    def is_work(self) -> bool:
        """Anything but the questions with which Flower's older API sets a run up."""
        return any(m.envelope.message_type not in _SET_UP_TYPES for m in self.header.messages)

    @property
    def timeout_seconds(self) -> float:
        return self.header.timeout_seconds if self.header.HasField("timeout_seconds") else math.inf

    @cached_property
    def checksum(self) -> int:
        checksum = 0
        for payload in self.payloads:
            checksum = checksum_of(payload, checksum)
        return checksum

    def start_checksum(self) -> None:
        """That of a large model is then ready by the time that the devices have answered."""
        if sum(map(len, self.payloads)) > _SMALL_BYTES:
            threading.Thread(target=lambda: self.checksum, daemon=True).start()


class ExchangeLog:
    def __init__(self, ledger: Ledger, journal: Journal, recorder: RunRecorder) -> None:
        self._ledger, self._journal, self._recorder = ledger, journal, recorder
        self._run_id = recorder.run_id
        self.spool = ReplySpool(ledger.state_dir, self._run_id)
        last = ledger.last_exchange(self._run_id)
        self.next_sequence = last.sequence + 1 if last else 1
        self.traffic = Traffic()
        self.last_members: list[str] = json.loads(last.members_json) if last else []
        # The journal's size after the latest round, and whether its growth has been warned of.
        self._bytes_at_round = journal.used_bytes(self._run_id)
        self._is_forewarned = False
        self._rounds_announced = 0

    async def begin(self) -> None:
        try:
            await asyncio.to_thread(self.spool.discard_others, self._journal.live_runs)
            await asyncio.to_thread(self._journal.begin, self._recorder.row, self.next_sequence)
        except OSError as error:
            raise self._recorder.storage_error(error) from None

    def forewarn(self, request: Request, round_bytes: int, rounds_done: int) -> None:
        """Say once if rounds with this many bytes of replies will outgrow the journal."""
        if self._is_forewarned or not self.can_replay:
            return
        # An app that starts its strategy anew for each round tells nothing of how many follow.
        if (announced := request.header.rounds_expected) > self._recorder.rounds_completed + 1:
            self._rounds_announced = announced
        rounds = self._rounds_announced or self._recorder.row.rounds
        if text := outgrowth_warning(self._journal, self._run_id, round_bytes, rounds_done, rounds):
            self._is_forewarned = True
            self._recorder.record("warning", text)

    @property
    def can_replay(self) -> bool:
        return self.next_sequence == 1 or self._journal.is_whole(self._run_id)

    def is_past(self, sequence: int) -> bool:
        if not 0 < sequence <= self.next_sequence:
            raise ResumableError(
                f"the run is at exchange {sequence}, but the orchestrator's state has only "
                f"{self.next_sequence - 1}, as after a power cut or a repair. To train again what "
                "was lost,"
            )
        return sequence < self.next_sequence

    def past_listing(self, sequence: int, call: int) -> ListNodesResponse:
        row = self._row(sequence)
        # With none on record, the app did not ask at this point the first time.
        asked = [reply[0] for reply in json.loads(row.replies_json)]
        answers = json.loads(row.listings_json) or [(0, asked, len(asked))]
        _, node_ids, connected = ([a for a in answers if a[0] <= call] or answers[:1])[-1]
        return ListNodesResponse(node_ids=node_ids, connected=connected)

    async def past_replies(self, request: Request) -> list[Reply]:
        row = self._row(request.header.sequence)
        replies = await asyncio.to_thread(self._journal.read, row)
        asked = sorted(message.envelope.node_id for message in request.header.messages)
        if asked != [reply.node_id for reply in replies]:
            raise FedjouleError(
                f"the run cannot be resumed: in exchange {row.sequence} the ServerApp now asks "
                "other devices than before. It must draw only from seeded random generators."
            )
        if request.checksum != row.request_checksum:
            self._recorder.record(
                "warning",
                "on resuming, the ServerApp sent other messages than before, so it does not "
                "repeat itself exactly; the weights may differ from an unbroken run's",
            )
        return replies

    async def past_pull(self, request: Request) -> list[Reply] | None:
        """None unless this is the question that was answered then."""
        row = self._row(request.header.sequence)
        if request.checksum != row.request_checksum:
            return None
        return await asyncio.to_thread(self._journal.read, row)

    async def commit(
        self,
        request: Request,
        replies: Sequence[Reply],
        members: Sequence[str],
        *rows: Row,
        open_round: Sequence[RoundRow | DeviceRoundRow] = (),
    ) -> None:
        """The replies are written first, so only a power cut leaves the ledger ahead of them."""
        sequence, could_replay = self.next_sequence, self.can_replay

        def write() -> tuple[str, int, int]:
            return *self._journal.write(self._run_id, sequence, replies), request.checksum

        try:
            index, checksum, request_checksum = await asyncio.to_thread(write)
        except OSError as error:
            raise self._recorder.storage_error(error) from None
        listings = [
            (listing.call, list(listing.answer.node_ids), listing.answer.connected)
            for listing in request.header.listings
        ]
        closed = [row.round for row in rows if isinstance(row, RoundRow)]
        traffic = self.traffic.take()
        row = ExchangeRow(
            run_id=self._run_id,
            sequence=sequence,
            request_checksum=request_checksum,
            listings_json=json.dumps(listings),
            replies_json=index,
            replies_checksum=checksum,
            members_json=json.dumps(list(members)),
            open_round_json=json.dumps([each._asdict() for each in open_round])
            if open_round
            else None,
            rounds_completed=max(closed, default=self._recorder.rounds_completed),
            **{name: traffic[name] for name in TRAFFIC_COLUMNS},
        )
        self._recorder.commit(row, *rows, elapsed_seconds=self._recorder.elapsed_seconds)
        self.next_sequence = sequence + 1
        mean_bytes = bytes_in(replies) // max(len(replies), 1)
        self._journal.note_committed(self._run_id, sequence, mean_bytes)
        if closed:
            before, self._bytes_at_round = (
                self._bytes_at_round,
                self._journal.used_bytes(row.run_id),
            )
            round_bytes = max(self._bytes_at_round - before, 0) // len(closed)
            self.forewarn(request, round_bytes, max(closed))
        if could_replay and not self.can_replay:
            self._recorder.record(
                "warning",
                "the replies kept for --resume have passed the orchestrator's --journal-size, "
                "so this run can no longer be resumed",
                ends_resuming=True,
            )

    def enter_open_round(self) -> None:
        """A round of pushed tasks that was open when the run broke off ends as it stood."""
        number = self._ledger.rounds_completed(self._run_id) + 1
        latest_first = "run_id = ? AND open_round_json IS NOT NULL ORDER BY sequence DESC"
        exchanges = self._ledger.select(ExchangeRow, latest_first, self._run_id)
        stored = (json.loads(row.open_round_json or "") for row in exchanges)
        if pulls := list(takewhile(lambda rows: rows[0]["round"] == number, stored)):
            parts = [DeviceRoundRow(**part) for rows in reversed(pulls) for part in rows[1:]]
            self._ledger.commit(RoundRow(**pulls[0][0]), *parts)

    def discard(self) -> None:
        # Else a power cut could leave a run that is unfinished, and has no journal.
        self._ledger.sync()
        self._journal.discard(self._run_id)
        self.spool.discard()

    def _row(self, sequence: int) -> ExchangeRow:
        row = self._ledger.exchange(self._run_id, sequence)
        if row is None:
            raise FedjouleError(f"the ledger has no exchange {sequence} of run {self._run_id}.")
        return row
