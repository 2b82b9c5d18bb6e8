"""The scenario is a forecast. This follows what the app really does, and tells the planner."""

from collections.abc import Mapping

from fedjoule import Fleet, Scenario
from fedjoule._control import AppDemands
from fedjoule._inputs import MAX_ROUNDS
from fedjoule._units import format_quantity
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow
from fedjoule_orchestrator._runs.exchange_log import Request
from fedjoule_orchestrator._runs.planner import RoundPlanner
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_proto.v1.operator_pb2 import Outgoing, RunRequest

# A model that is this many times the scenario's update_size is worth a warning.
_MUCH_LARGER = 1.5


class Forecast:
    def __init__(
        self, scenario: Scenario, settings: RunRequest, planner: RoundPlanner, recorder: RunRecorder
    ) -> None:
        # What the scenario or the app has said. It never shrinks, since an app may start again.
        self._announced_rounds = 0 if settings.are_rounds_unknown else scenario.rounds
        self._scenario, self._planner, self._recorder = scenario, planner, recorder
        self._is_guessed = settings.is_scenario_guessed
        takes_steps = settings.uses_batches or scenario.app.steps_key in settings.run_config
        self._fixed_steps = None if takes_steps else scenario.local_steps

    @property
    def rounds(self) -> int:
        return max(self._announced_rounds, self._recorder.rounds_completed)

    @property
    def expected_rounds(self) -> int:
        """The scenario's, or without one the app's own."""
        return self._announced_rounds if self._is_guessed else self._scenario.rounds

    def demands(
        self,
        request: Request,
        devices: Fleet,
        messages: Mapping[str, Outgoing],
        rounds_done: int | None = None,
    ) -> AppDemands:
        """For the round of these messages. Pushed tasks have their own count of `rounds_done`."""
        announced, completed = min(request.header.rounds_expected, MAX_ROUNDS), self._completed
        # An app that starts its strategy anew for each round tells nothing of how many follow.
        if announced > max(self._announced_rounds, completed + 1):
            self._announced_rounds = announced
        rounds_left = self._announced_rounds - (completed if rounds_done is None else rounds_done)
        self._planner.expect_rounds(completed + max(rounds_left, 1))
        if rounds_left < 1:
            self._explain_hurry()
        bits = [8.0 * messages[id].update_bytes if id in messages else 0.0 for id in devices.ids]
        if not completed and max(bits) > _MUCH_LARGER * (listed := devices.update_bits.max()):
            sizes = (format_quantity(value, "size") for value in (max(bits), listed))
            self._warn("the app's model has {}, not the update_size of {}".format(*sizes))
        timeout_seconds = request.timeout_seconds if rounds_left > 0 else 0.0
        is_as_written = self._announced_rounds == self._scenario.rounds and not self._is_guessed
        # Sitting out would count as dropping out, or leave a push with no reply.
        needs_all = request.header.is_secure or request.header.mode == request.header.PUSH
        return AppDemands(
            timeout_seconds, bits, is_as_written, needs_all, self._fixed_steps, self._is_guessed
        )

    def with_first_speeds(self, parts: list[DeviceRoundRow]) -> list[DeviceRoundRow]:
        """An agent gives no speed for an app's first round, in which it may load its data.

        If even that took less work than was guessed, it is the better figure.
        """
        if not self._is_guessed or self._completed:
            return parts
        return [part._replace(slowdown=part.slowdown or _share_used(part)) for part in parts]

    def note_end(self) -> None:
        """The app has returned. One that trains nothing has no use for a count of rounds."""
        if 0 < self._completed != self._scenario.rounds:
            self._warn(
                f"the app ran {self._completed} rounds, and the scenario has "
                f"{self._scenario.rounds}. Energy is saved best when they agree"
            )

    @property
    def _completed(self) -> int:
        return self._recorder.rounds_completed

    def _explain_hurry(self) -> None:
        if self._announced_rounds:
            text = f"the app goes on past the {self._announced_rounds} rounds that were expected"
        else:
            text = "the app does not say how many rounds it runs"
        self._recorder.record("warning", f"{text}, so the rest go flat out")

    def _warn(self, text: str) -> None:
        if not self._is_guessed:
            self._recorder.record("warning", text)


def _share_used(part: DeviceRoundRow) -> float | None:
    if part.failure or not part.compute_seconds:
        return None
    share = part.compute_seconds / part.planned_compute_seconds
    if part.frequency_hertz and part.planned_frequency_hertz:
        share *= part.frequency_hertz / part.planned_frequency_hertz
    return share if share < 1 else None
