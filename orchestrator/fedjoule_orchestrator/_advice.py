"""What would have saved the most in a run. Its result, the page and reports all ask here."""

import json
import logging
from collections import defaultdict
from dataclasses import replace
from statistics import median

import numpy as np

from fedjoule import Scenario
from fedjoule._files import scenario_from_dict
from fedjoule._planning import Advice, weigh_changes
from fedjoule._types import Floats
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, RoundRow, RunRow

_log = logging.getLogger(__name__)

# Enough for a median to pass over a stall or a fade.
_ROUNDS_READ = 5
# A scenario has no device without samples.
_LEAST_WORK = 1e-3


def run_advice(ledger: LedgerReader, run: RunRow) -> Advice:
    """For the policy and the devices as they were in its latest rounds."""
    rounds = ledger.select(RoundRow, "run_id = ? ORDER BY round DESC LIMIT 1", run.run_id)
    if not (last := next(rounds, None)):
        return Advice(reason="no change was modelled, since no round has been completed")
    latest = "run_id = ? AND round > ? AND failure IS NULL"
    parts = list(ledger.select(DeviceRoundRow, latest, run.run_id, last.round - _ROUNDS_READ))
    try:
        scenario = scenario_from_dict(json.loads(run.scenario_json), "the run's scenario")
        settings = json.loads(run.settings_json)
        takes_steps = scenario.app.steps_key in settings.get("run_config", {})
        # A scenario's rounds are a forecast, and the app decides.
        count = last.round if run.ending == "app" else max(scenario.rounds, last.round)
        return weigh_changes(
            _as_seen(replace(scenario, rounds=count), parts),
            last.policy,
            can_share_work=takes_steps or settings.get("uses_batches", False),
        )
    except Exception:
        # Advice is a courtesy, and must not cost a run its result.
        _log.exception("cannot model changes to run %s", run.run_id)
        return Advice(reason="no change was modelled, since planning failed")


def _as_seen(scenario: Scenario, parts: list[DeviceRoundRow]) -> Scenario:
    """With the speeds, gains, sizes and work that the rounds showed, in place of guesses."""
    devices = scenario.devices

    def seen(name: str, otherwise: Floats) -> Floats:
        readings = defaultdict(list)
        for part in parts:
            if value := getattr(part, name):
                readings[part.device].append(value)
        pairs = zip(devices.ids, otherwise.tolist(), strict=True)
        return np.array([median(readings.get(id, [value])) for id, value in pairs])

    slowdown = seen("slowdown", devices.slowdown)
    work = np.ones(len(devices))
    if scenario.target_accuracy is not None:
        # There the policy chose the work, and a device that sat out has none to be spared.
        steps = seen("local_steps", np.zeros(len(devices)))
        work = np.maximum(steps / scenario.local_steps, _LEAST_WORK)
    corrected = devices.with_columns(
        samples=devices.samples * slowdown * work,
        slowdown=slowdown,
        gain=seen("gain", devices.gain),
        update_bits=seen("plain_update_bits", devices.update_bits),
        batches_per_step=seen("batches_per_step", devices.batches_per_step),
    )
    return replace(scenario, devices=corrected)
