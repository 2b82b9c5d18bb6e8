"""Which SuperNode stands beside which device's agent. Each is greeted, and its mod says."""

import time
from collections.abc import Callable, Collection

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from fedjoule import FedjouleError
from fedjoule._text import named, sanitize_text
from fedjoule_flower import _task_record
from fedjoule_proto._wire import FailureCode, stable_id

POLL_SECONDS = 0.1
_LISTING_PERIOD_SECONDS = 1.0
# Each greeting starts a process on the node.
_GREETING_PERIOD_SECONDS = 10.0
# A SuperLink gives up on a dead node well within this.
_LONGEST_GREETING_SECONDS = 180.0


class NodeDirectory:
    def __init__(self, grid: Grid, ids: Collection[str], warn: Callable[[str], None]) -> None:
        # The SuperLink's id of a node, by the orchestrator's. Replaced whole, as threads share it.
        self.nodes: dict[int, int] = {}
        # The longest that a greeting of one of the devices took, there and back.
        self.round_trip_seconds = 0.0
        # The SuperLink's ids of the nodes whose mod passes compressed messages to its agent.
        self.relaying_coded: set[int] = set()
        self._grid, self._ids, self._warn = grid, ids, warn
        self._listed_at = -_LISTING_PERIOD_SECONDS
        self._greeted_at: dict[int, float] = {}
        self._unanswered: dict[str, int] = {}
        self._devices: dict[int, str] = {}
        self._problems: dict[int, str] = {}

    def gather(self, wait_seconds: float, *, all_needed: bool) -> None:
        """Wait for the devices' nodes to connect, and hear out those that did so in time."""
        give_up_at = time.monotonic() + wait_seconds
        self.refresh()
        while self._missing:
            late_seconds = time.monotonic() - give_up_at
            if late_seconds > (_LONGEST_GREETING_SECONDS if self._unanswered else 0):
                break
            time.sleep(POLL_SECONDS)
            self.refresh() if late_seconds < 0 else self._hear_answers()
        if self._missing and (all_needed or not self.nodes):
            causes = "".join(f" {text}." for text in list(self._problems.values())[:3])
            raise FedjouleError(
                f"after {wait_seconds:g} s no SuperNode stands for {named(self._missing)}."
                + (causes or " Start one on each, with `fedjoule-agent run --socket` beside it.")
            )

    def refresh(self) -> None:
        now = time.monotonic()
        if now - self._listed_at >= _LISTING_PERIOD_SECONDS:
            self._listed_at, online = now, set(self._grid.get_node_ids())
            self._devices = {node: id for node, id in self._devices.items() if node in online}
            self._publish()
            self._greet([node for node in online if self._is_due(node, now)], now)
        self._hear_answers()

    @property
    def _missing(self) -> list[str]:
        present = set(self._devices.values())
        return [id for id in self._ids if id not in present]

    def _is_due(self, node: int, now: float) -> bool:
        if node in self._devices or node in self._unanswered.values():
            return False
        if node not in self._greeted_at:
            return True
        return now - self._greeted_at[node] > _GREETING_PERIOD_SECONDS and bool(self._missing)

    def _greet(self, nodes: list[int], now: float) -> None:
        # Mods run only for the types of message that an app handles, and every app trains.
        content = _task_record.with_task_id(RecordDict(), _task_record.GREETING)
        greetings = [Message(content, node, MessageType.TRAIN) for node in nodes]
        ids = self._grid.push_messages(greetings) if nodes else ()
        self._unanswered |= {id: node for id, node in zip(ids, nodes, strict=False) if id}
        self._greeted_at |= dict.fromkeys(nodes, now)

    def _hear_answers(self) -> None:
        for answer in self._grid.pull_messages(list(self._unanswered)) if self._unanswered else ():
            node = self._unanswered.pop(answer.metadata.reply_to_message_id)
            if problem := _problem_of(answer):
                self._complain(node, problem)
                continue
            id = self._devices[node] = str(answer.content[_task_record.KEY]["device"])
            if "relays-coded" in answer.content[_task_record.KEY]:
                self.relaying_coded.add(node)
            self._problems.pop(node, None)
            if id in self._ids:
                seconds = time.monotonic() - self._greeted_at[node]
                self.round_trip_seconds = max(self.round_trip_seconds, seconds)
            else:
                self._complain(node, f"its agent is {id!r}, which is not in the scenario")
            self._publish()

    def _complain(self, node: int, problem: str) -> None:
        text = f"SuperNode {node} cannot take part: {sanitize_text(problem)}"
        if self._problems.get(node) != text:
            self._problems[node] = text
            self._warn(text)

    def _publish(self) -> None:
        # A SuperNode that restarts has a new id, and the old one lingers. The later one holds.
        self.nodes = {stable_id(id): node for node, id in self._devices.items() if id in self._ids}


def _problem_of(answer: Message) -> str | None:
    advice = "its ClientApp needs `mods=[agent_mod]` and a train function"
    if not answer.has_error():
        is_ours = "device" in answer.content.config_records.get(_task_record.KEY, ())
        return None if is_ours else advice
    if answer.error.code == FailureCode.APP_RAISED:
        return f"{advice}, and must load there; a greeting raised {answer.error.reason}"
    return answer.error.reason or "it gave no answer"
