"""Ledgers of any size, written through the orchestrator's own writer, from real plans and noise."""

import json
import random
import time
from contextlib import closing

import numpy as np

import fedjoule
from fedjoule._files import scenario_to_dict
from fedjoule._plans.fastest import flat_out
from fedjoule_orchestrator._ledger.rows import (
    DeviceRoundRow,
    EnergyRow,
    EvaluationRow,
    ExchangeRow,
    RoundRow,
    RunRow,
)
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_proto._wire import Reply

AWKWARD_IDS = ("=1+1", '<img src=x onerror="alert(1)">', "a'b\"c&amp;</script>%{x}")
AWKWARD_NAME = '=SUM(A1) </title><b>[red]"it\'s"</b>'
_IDLE_WATTS = 0.01


class MadeUpRun:
    """`devices` is a count or a list of ids. `joules` sums the readings written, by device.

    Further `keys` are those of the scenario.
    """

    def __init__(
        self, run_id, devices=3, rounds=6, *, policy="joint-tdma", name="", age_days=0, **keys
    ):
        ids = [f"pi-{n:03}" for n in range(devices)] if isinstance(devices, int) else list(devices)
        spread = np.random.default_rng(len(ids)).uniform(size=(2, len(ids)))
        usual = {
            "id": ids,
            "rounds": rounds,
            "local_steps": 1,
            "deadline": "2x",
            "flops_per_sample": "1 MFLOP",
            "update_size": "200 kbit",
            "bandwidth": "5 MHz",
            "noise": "-100 dBm",
            "samples": np.round(500 + 1000 * spread[0]),
            "flops_per_cycle": 1,
            "max_frequency": "1 GHz",
            "capacitance": 1e-27,
            "max_power": "200 mW",
            "idle_power": _IDLE_WATTS,
            "gain": 10 ** (-9 - 3 * spread[1]),
        }
        self.scenario = fedjoule.Scenario.from_arrays(**usual | keys)
        self.plan = fedjoule.plan(self.scenario, policy)
        self.joules = dict.fromkeys(ids, 0.0)
        self._flat_out_joules = flat_out(self.plan).energy_joules / rounds
        self._noise = random.Random(run_id)
        settings = {
            "app": {"name": "made-up", "version": "1.0", "fingerprint": "0123456789abcdef"},
            "seed": str(2**63 + 1),
            "versions": {"fedjoule": "0.1.0", "flwr": "1.42.0"},
            "run_config": {"lr": {"real": 0.5}, "epochs": {"integer": "2"}},
        }
        at = time.time() - age_days * 86400
        scenario = scenario_to_dict(self.scenario)
        scenario["training"]["deadline"] = deadline = self.scenario.deadline_seconds
        stored = json.dumps(scenario), json.dumps(settings)
        self.row = RunRow(run_id, name, "running", "", at, at, policy, rounds, deadline, 0, *stored)

    def swap_to(self, policy):
        self.plan, self.row = fedjoule.plan(self.scenario, policy), self.row._replace(policy=policy)

    def write(self, state_dir, done=None, state="completed", error="", **faults):
        with closing(Ledger(state_dir)) as ledger:
            first = ledger.rounds_completed(self.row.run_id) + 1
            for round in range(first, (self.row.rounds if done is None else done) + 1):
                ledger.add(self.round(round, **faults))
            ledger.commit(self.row._replace(state=state, error=error))
        return self

    def round(self, round, silent=(), dead=(), source="emulated", greedy=()):
        """A round's rows. `silent` devices have no meter, and `dead` ones die in round 2.

        `greedy` ones use nine times their plan.
        """
        plan, run_id, start = self.plan, self.row.run_id, self.row.elapsed_seconds
        seconds = 0.97 * plan.round_seconds * self._wobble()
        self.row = self.row._replace(elapsed_seconds=start + seconds)
        times = (start, seconds, 0.01, 0.001, plan.round_seconds, 0.1, 1.0)
        rows = [
            self.row,
            RoundRow(run_id, round, plan.policy, plan.access, *times, self._flat_out_joules),
        ]
        rows.append(
            EvaluationRow(run_id, round, 0.95 - 0.8 / (1 + 9 * round / self.row.rounds), 1 / round)
        )
        for at, id in enumerate(self.joules):
            part = self._part(round, at, id, is_dead=id in dead and round > 1)
            rows.append(part)
            if part.failure is None:
                rows += self._readings(
                    part, None if id in silent else source, 1 + 8 * (id in greedy)
                )
        return rows

    def _part(self, round, at, id, is_dead):
        plan, drift = self.plan, self._wobble(0.005)
        planned = {
            "frequency_hertz": plan.frequency_hertz[at].max() * drift,
            "power_watts": plan.power_watts[at] * self._wobble(),
            "compute_seconds": plan.compute_seconds[at].sum() / drift,
            "upload_start_seconds": plan.upload_start_seconds[at] * self._wobble(0.001),
            "upload_seconds": plan.upload_seconds[at] * self._wobble(),
        }
        if plan.download_seconds[at]:
            planned["download_start_seconds"] = plan.download_start_seconds[at]
            planned["download_seconds"] = plan.download_seconds[at]
        fields = {f"planned_{name}": float(value) for name, value in planned.items()}
        fields["planned_compute_joules"] = float(plan.round_compute_joules[at])
        fields["planned_upload_joules"] = float(plan.round_upload_joules[at])
        fields["planned_idle_joules"] = _IDLE_WATTS * plan.round_seconds
        fields["planned_local_steps"] = float(plan.local_steps[at])
        if is_dead:
            fields["failure"] = "the <i>device</i> is gone"
        else:
            fields |= {name: float(value) * self._wobble(0.01) for name, value in planned.items()}
            fields["local_steps"] = fields["planned_local_steps"]
            fields["update_bits"] = float(plan.update_bits[at])
            fields["download_bits"] = float(self.scenario.devices.update_bits[at])
            fields["gain"] = float(self.scenario.devices.gain[at])
        known = {"run_id": self.row.run_id, "round": round, "device": id, **fields}
        return DeviceRoundRow(**dict.fromkeys(DeviceRoundRow._fields) | known)

    def _readings(self, part, source, factor):
        phases = {
            "download": 0.02 * part.planned_idle_joules,
            "compute": part.planned_compute_joules,
            "upload": part.planned_upload_joules,
            "idle": part.planned_idle_joules,
        }
        for phase, planned in phases.items():
            joules = factor * planned * self._wobble() if source else None
            self.joules[part.device] += joules or 0
            report = (part.run_id, part.round, part.device, "boot", part.round, phase, 0.5)
            meter = (source or "measured", "board", 1.0 if source else 0.0)
            yield EnergyRow(*report, joules, None, False, *meter)

    def _wobble(self, size=0.03):
        return self._noise.gauss(1, size)


def play_with_journal(ledger, journal, run, rounds):
    """Commit rounds as a run does: an exchange of training, then one of evaluation."""
    run_id = run.row.run_id
    journal.begin(run.row, 1)
    for sequence in range(1, 2 * rounds + 1):
        round = (sequence + 1) // 2
        rows = run.round(round) if sequence % 2 else []
        index, checksum = journal.write(run_id, sequence, [Reply(7, bytes([sequence]) * 1000)])
        exchange = ExchangeRow(run_id, sequence, 0, "[]", index, checksum, "[]")
        ledger.commit(exchange._replace(rounds_completed=round), *rows)
