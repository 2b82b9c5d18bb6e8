"""Stop the long-lived commands in good order, on a signal."""

import contextlib
import signal
from collections.abc import Coroutine
from functools import cache

# Each of these would otherwise end an agent at once, with its hardware still changed.
_STOP_SIGNALS = (
    *(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT),
    *(signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGXCPU),
)


def run_until_signalled(service: Coroutine[None, None, None]) -> None:
    """The first signal cancels the service. Later ones do not cut its clean-up short."""
    # Imported late, since it would slow every command's start.
    import asyncio

    async def supervise() -> None:
        task = asyncio.create_task(service)
        cancel_once = cache(task.cancel)
        for number in _STOP_SIGNALS:
            # Under nohup a hang-up is meant to be ignored.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, cancel_once)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervise())


def stop_like_ctrl_c() -> None:
    """Have SIGTERM unwind a foreground command, so that it cleans up too."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
