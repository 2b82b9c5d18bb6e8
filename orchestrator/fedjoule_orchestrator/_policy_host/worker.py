"""Run a policy in a process that can be killed, so that a plugin cannot stop the orchestrator."""

import pickle
import threading
import time
from typing import Any

from fedjoule import FedjouleError, Plan, PolicyError, Scenario, verify
from fedjoule_compat._child import ChildProcess

# For a policy's first plan, with its imports.
_FIRST_PLAN_SECONDS = 60.0
_LEAST_PATIENCE_SECONDS = 3.0
_PATIENCE_IN_USUAL_PLANS = 10


class PolicyLostError(FedjouleError):
    """A policy hung, or took its process down. Not a `PolicyError`: asking again is futile."""

    code = PolicyError.code


class PolicyWorker:
    """One policy, for one run. Calls block, so they are made from a thread."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._turn = threading.Lock()
        self._patience_seconds: float | None = None
        self._is_closed = self._is_loaded = False
        self._spawn()

    def load(self) -> None:
        """Raises `InputError` for an unknown name, and `PolicyError` for a broken plugin."""
        with self._turn:
            self._load()

    def __call__(self, scenario: Scenario) -> Plan:
        with self._turn:
            self._load()
            started = time.monotonic()
            patience = _FIRST_PLAN_SECONDS
            if self._patience_seconds is not None:
                patience = max(self._patience_seconds, min(scenario.period_seconds, patience))
            decisions = self._ask(scenario, patience)
            self._patience_seconds = max(
                self._patience_seconds or _LEAST_PATIENCE_SECONDS,
                min(_PATIENCE_IN_USUAL_PLANS * (time.monotonic() - started), _FIRST_PLAN_SECONDS),
            )
        plan = Plan(**decisions | {"scenario": scenario, "policy": self.name})
        # The plugin shared a process with the verifier that passed it.
        if violations := verify(plan, limit=1):
            raise PolicyError(f"policy {self.name!r}: {violations[0].message}")
        return plan

    def close(self) -> None:
        self._is_closed = True
        self._child.close()

    def _load(self) -> None:
        if not self._is_loaded:
            self._ask(None, _FIRST_PLAN_SECONDS)
            self._is_loaded = True

    def _ask(self, scenario: Scenario | None, patience_seconds: float) -> Any:
        try:
            self._child.send("plan", pickle.dumps((self.name, scenario)))
            answer = pickle.loads(self._child.receive(patience_seconds)["blobs"][0])
        except TimeoutError:
            raise self._lose(f"gave no plan within {patience_seconds:.3g} s") from None
        except EOFError:
            raise self._lose("crashed its process") from None
        if isinstance(answer, FedjouleError):
            raise answer
        return answer

    def _lose(self, cause: str) -> PolicyLostError:
        self._child.close()
        if not self._is_closed:
            self._spawn()
        return PolicyLostError(f"policy {self.name!r} {cause}")

    def _spawn(self) -> None:
        self._child = ChildProcess("fedjoule_orchestrator._policy_host.process")
        self._is_loaded = False
