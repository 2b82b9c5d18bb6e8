"""Errors that a user can act on. Commands print them without a traceback."""

import math
from typing import Any, ClassVar


class FedjouleError(Exception):
    """Something failed for a reason that the message explains."""

    code: ClassVar[str] = "failed"
    exit_status: ClassVar[int] = 1
    # Where the latest model is, if this ended a run that had one.
    model_path: str | None = None


class InputError(FedjouleError, ValueError):
    """A file, argument or app is wrong. The message names the place and the fix."""

    code = "bad-input"
    exit_status = 2


class PolicyError(FedjouleError):
    """A policy raised, gave up, or returned a plan that the verifier refused."""

    code = "policy-failed"


class ResumableError(FedjouleError):
    """A run has stopped, and can be taken up again. `cause` is the message up to that advice."""

    # A caller whose runs cannot be resumed puts its own words here.
    advice = "go on with `fedjoule run --resume`"

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}."


class RunStoppedError(FedjouleError):
    """An operator has stopped the run, so it takes no more work."""

    code = "stopped"


class RunInterrupted(KeyboardInterrupt):
    """Ctrl-C or a signal has ended a run. Its latest model, if it had one, is at `model_path`."""

    def __init__(self, model_path: str | None, *, can_resume: bool) -> None:
        super().__init__("Interrupted." + " `fedjoule run --resume` goes on." * can_resume)
        self.model_path = model_path


class InfeasibleError(FedjouleError):
    """The deadline is below `min_duration_seconds`, which is None if unknown; see `message`."""

    code = "infeasible"
    exit_status = 3

    def __init__(self, message: str, min_duration_seconds: float | None = None) -> None:
        super().__init__(message)
        # A policy may give a NumPy number, or infinity for "never". JSON takes neither.
        seconds = math.nan if min_duration_seconds is None else float(min_duration_seconds)
        self.min_duration_seconds = seconds if math.isfinite(seconds) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.min_duration_seconds)
