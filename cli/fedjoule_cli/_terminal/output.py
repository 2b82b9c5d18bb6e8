"""Results go to standard output; progress, warnings and errors go to standard error."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from fedjoule._command_line import JsonOption, print_json

__all__ = ["JsonOption", "plugin_output_aside", "print_json"]


@contextmanager
def plugin_output_aside() -> Iterator[None]:
    """What a policy or an app prints must not end up in our table or our JSON.

    A native solver or a child process writes to the descriptor, so that is turned aside too.
    """
    import ctypes

    sys.stdout.flush()
    result_descriptor = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        # C holds back what it prints to a pipe.
        ctypes.CDLL(None).fflush(None)
        os.dup2(result_descriptor, 1)
        os.close(result_descriptor)
