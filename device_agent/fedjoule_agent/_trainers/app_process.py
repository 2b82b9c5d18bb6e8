"""Start a process for the app's code, as the training user."""

import os
import pwd
import sys
from dataclasses import dataclass
from typing import Any

from fedjoule import InputError
from fedjoule_compat._child import ChildProcess

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class AppEnvironment:
    user: str | None = None
    single_threaded: bool = False

    def spawn(self, module: str) -> ChildProcess:
        """Run one of the modules in `fedjoule_compat._worker`."""
        variables = os.environ | dict.fromkeys(_THREAD_LIMITS if self.single_threaded else (), "1")
        options: dict[str, Any] = {}
        if self.user and (account := pwd.getpwnam(self.user)).pw_uid != os.geteuid():
            variables |= {"HOME": account.pw_dir, "USER": self.user, "LOGNAME": self.user}
            groups = os.getgrouplist(self.user, account.pw_gid)
            options = {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": groups}
        try:
            return ChildProcess(f"fedjoule_compat._worker.{module}", env=variables, **options)
        except OSError as error:
            raise InputError(
                f"the training user cannot run {sys.executable} ({error.strerror}). "
                "Install Python and fedjoule where that user can read them."
            ) from None
