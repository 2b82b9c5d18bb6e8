"""Keep a run's latest model on disk, however the run ends, and give only advice that works."""

import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from flwr.app import ArrayRecord

from fedjoule._errors import FedjouleError, ResumableError, RunInterrupted
from fedjoule_proto.v1.operator_pb2 import Notice, RunEvent, Started
from fedjoule_runner._training.model_file import FILE_NAME, save_model

# Between two saves in mid-run, so that quick rounds and large models are not slowed.
_LEAST_REST_SECONDS = 1.0
_REST_PER_SAVING_TIME = 20


class _Model(NamedTuple):
    # Counts the models offered.
    number: int
    round: int
    # The arrays' bytes are shared with the app, and cannot change.
    arrays: dict[str, bytes]


class ModelKeeper:
    """Saves the model as `folder`/<run id>/model.npz, from a thread, so that no round waits.

    Where that cannot be done, and with `rescues` where there is no `folder`, the model of a run
    that fails goes to a temporary folder. `hear` must be given all of the run's events, and passes
    them on to `on_event`.
    """

    def __init__(
        self,
        folder: Path | None,
        on_event: Callable[[RunEvent], None],
        *,
        can_resume: bool,
        rescues: bool = False,
    ) -> None:
        self._folder, self._on_event, self._can_resume = folder, on_event, can_resume
        self._rescues = rescues or folder is not None
        self._run_id = ""
        self._latest: _Model | None = None
        self._is_latest_saved = self._has_warned = False
        # Where a model of this run is, and of which round if that is known.
        self._path: Path | None = None
        self._saved_round: int | None = None
        self._saved_number = 0
        # A resumed run passes through old models, which must not replace a later one.
        self._replayed_rounds = 0
        self._problem: str | None = None
        self._is_ending, self._has_news = threading.Event(), threading.Event()
        self._saving = threading.Lock()

    @property
    def path(self) -> str | None:
        return None if self._path is None else str(self._path)

    def hear(self, event: RunEvent) -> None:
        self._can_resume &= not event.notice.ends_resuming
        self._on_event(event)

    def offer(self, model: ArrayRecord, round: int) -> None:
        """The app has this model after that round."""
        arrays, last = {name: array.data for name, array in model.items()}, self._latest
        if last and (last.round, last.arrays) == (round, arrays):
            return
        if arrays and round >= self._replayed_rounds:
            self._latest = _Model(last.number + 1 if last else 1, round, arrays)
            self._has_news.set()

    @contextmanager
    def keeping(self, started: Started) -> Iterator[None]:
        """Around all of a run. If that fails, the model is saved, and the error says where."""
        self._run_id = started.run_id
        if self._folder is not None:
            if (earlier := self._folder / self._run_id / FILE_NAME).exists():
                self._path, self._replayed_rounds = earlier, started.rounds_completed
            threading.Thread(target=self._keep_saving, daemon=True).start()
        try:
            yield
        except BaseException as error:
            self._end(may_rescue=self._rescues)
            if self._path:
                of_round = "" if self._saved_round is None else f", of round {self._saved_round},"
                self._tell(f"the latest model{of_round} is saved as {self._path}")
            if isinstance(error, KeyboardInterrupt):
                raise RunInterrupted(self.path, can_resume=self._can_resume) from None
            if isinstance(error, FedjouleError):
                error.model_path = self.path
            if isinstance(error, ResumableError) and not self._can_resume:
                error.advice = "run anew"
            raise
        if self._problem:
            problem = FedjouleError(f"{self._problem} It is saved as {self._path} instead.")
            problem.model_path = self.path
            raise problem

    def save_final(self, model: ArrayRecord | None, round: int) -> None:
        """Before the run is declared complete, so that it can be resumed if this fails."""
        self._replayed_rounds = 0
        if model and self._folder is not None:
            self.offer(model, round)
            self._end(may_rescue=True)
            if not self._is_latest_saved:
                raise ResumableError(f"{self._problem} Free some space or change --out, then")

    def _keep_saving(self) -> None:
        while self._has_news.wait() and not self._is_ending.is_set():
            self._has_news.clear()
            began_at, is_first = time.monotonic(), self._saved_round is None
            with self._saving:
                if self._is_ending.is_set():
                    return
                is_saved = self._save(self._folder)
            if is_saved and is_first:
                self._tell(f"the latest model is kept as {self._path}")
            elif not (is_saved or self._has_warned):
                self._has_warned = True
                self._tell(f"{self._problem} The run goes on, and tries again", is_warning=True)
            rest_seconds = _REST_PER_SAVING_TIME * (time.monotonic() - began_at)
            self._is_ending.wait(max(rest_seconds, _LEAST_REST_SECONDS))

    def _end(self, *, may_rescue: bool) -> None:
        self._is_ending.set()
        self._has_news.set()
        is_done = threading.Event()

        def save() -> None:
            try:
                with self._saving:
                    self._save_somewhere(may_rescue)
            finally:
                is_done.set()

        # In a thread, which an impatient second Ctrl-C cannot cut short.
        threading.Thread(target=save).start()
        while not is_done.is_set():
            with suppress(KeyboardInterrupt):
                is_done.wait()

    def _save_somewhere(self, may_rescue: bool) -> None:
        if self._latest is None or self._is_latest_saved:
            return
        self._is_latest_saved = self._latest.number == self._saved_number or self._save(
            self._folder
        )
        for place in _rescue_places() if may_rescue else ():
            if not self._is_latest_saved:
                with suppress(OSError):
                    folder = Path(tempfile.mkdtemp(prefix="fedjoule-model-", dir=place))
                    self._is_latest_saved = self._save(folder)
                    # Either fails unless the folder is empty.
                    with suppress(OSError):
                        (folder / self._run_id).rmdir()
                    folder.rmdir()

    def _save(self, folder: Path | None) -> bool:
        if folder is None or (model := self._latest) is None:
            return False
        path, is_own = folder / self._run_id / FILE_NAME, folder == self._folder
        try:
            save_model(model.arrays, path)
        except OSError as error:
            if is_own:
                self._problem = f"the model cannot be saved to {path}: {error.strerror}."
            return False
        self._path, self._saved_round, self._saved_number = path, model.round, model.number
        self._problem = None if is_own else self._problem
        return True

    def _tell(self, text: str, *, is_warning: bool = False) -> None:
        # The terminal may be gone, or the log may be on the disk that is full.
        with suppress(OSError):
            self._on_event(RunEvent(notice=Notice(text=text, is_warning=is_warning)))


def _rescue_places() -> Iterator[str]:
    """Each may be on another disk. Those that outlast a restart of the machine come first."""
    places = (os.getenv("TMPDIR"), "/var/tmp", os.getenv("HOME"), "/tmp", "/dev/shm")
    return filter(None, places)
