"""Oort: Lai et al., "Oort: Efficient Federated Learning via Guided Participant Selection",
OSDI 2021."""

import math

import numpy as np

from fedjoule import RoundRecord, Scenario, Selector
from fedjoule._model import sharing
from fedjoule_plugins._selectors._options import checked_count, checked_number

_EXPLORATION_DECAY = 0.98
_LEAST_EXPLORATION = 0.2


class Oort(Selector):
    """The devices with most to teach: samples times loss, less if slow, more if long unseen.

    It takes `count` devices, by default half. A share `exploration` of them, which decays, goes to
    devices not yet tried. `penalty` is the exponent on how far a device overruns the round. Where
    the app reports no loss, all losses count as equal.
    """

    def __init__(
        self, count: int | None = None, exploration: float = 0.9, penalty: float = 2.0
    ) -> None:
        self._count = checked_count(count)
        self._exploration = checked_number("exploration", exploration, most=1)
        self._penalty = checked_number("penalty", penalty)
        self._round = 1
        self._last_round: dict[str, int] = {}
        self._loss: dict[str, float] = {}

    def select(self, scenario: Scenario, random: np.random.Generator) -> list[str]:
        ids = scenario.devices.ids
        count = min(self._count or math.ceil(len(ids) / 2), len(ids))
        last_round = np.array([self._last_round.get(id, 0) for id in ids])
        tried, untried = np.flatnonzero(last_round), np.flatnonzero(last_round == 0)
        # Each device is timed as if all the uploads in its cell were like its own.
        groups = sharing(scenario.devices)
        uploads = np.maximum(groups.segments.sizes * count / len(ids), 1.0)[groups.group]
        seconds = scenario.min_compute_seconds + uploads * scenario.min_upload_seconds
        speed = (
            np.minimum(max(scenario.period_seconds, seconds.min()) / seconds, 1) ** self._penalty
        )

        loss = np.array([self._loss.get(id, math.nan) for id in ids])
        usual_loss = np.mean(list(self._loss.values())) if self._loss else 1.0
        utility = (scenario.devices.samples * np.where(np.isnan(loss), usual_loss, loss))[tried]
        bonus = np.sqrt(0.1 * math.log(self._round) / last_round[tried])
        score = (utility / (utility.max(initial=0.0) or 1.0) + bonus) * speed[tried]

        explored = min(max(round(self._exploration * count), count - len(tried)), len(untried))
        # A draw without replacement, with chances in proportion to speed.
        draw = speed[untried] / random.exponential(size=len(untried))
        rows = [
            *untried[np.argsort(-draw)[:explored]],
            *tried[np.argsort(-score)[: count - explored]],
        ]
        return [ids[row] for row in rows]

    def observe(self, record: RoundRecord) -> None:
        self._round = record.round + 1
        if self._exploration > _LEAST_EXPLORATION:
            self._exploration = max(self._exploration * _EXPLORATION_DECAY, _LEAST_EXPLORATION)
        for id, loss in zip(record.ids, record.loss.tolist(), strict=True):
            self._last_round[id] = record.round
            if math.isfinite(loss):
                self._loss[id] = abs(loss)
