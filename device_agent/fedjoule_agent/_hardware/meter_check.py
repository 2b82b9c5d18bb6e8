"""Hold a meter against a short load: one that meters this device shows more power under it."""

import hashlib
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean

from fedjoule_agent.drivers import DriverError, Meter
from fedjoule_agent.drivers._base import check_plausible, checked_reading

_WINDOW_SECONDS = 0.5
# Meters average, so they show a new load only after a few of their own periods.
_PERIODS = 2
_LEAST_RISE = 1.05
# Above this, hashlib lets other threads run, so the load needs no processes.
_BLOCK_BYTES = 1 << 20


def mean_watts(meter: Meter) -> float:
    """Over a short window. Raises `DriverError`, or whatever a third party's driver does."""
    seconds = max(_WINDOW_SECONDS, _PERIODS * meter.resolution_seconds)
    readings, started = [checked_reading(meter)], time.monotonic()
    while time.monotonic() - started < seconds:
        time.sleep(max(meter.resolution_seconds, 0.1))
        readings.append(checked_reading(meter))
    first, last = readings[0].joules, readings[-1].joules
    if first is None or last is None:
        return fmean(reading.watts or 0.0 for reading in readings)
    if last <= first:
        raise DriverError("its counter stands still, as it does in some virtual machines.")
    return check_plausible(meter, (last - first) / (time.monotonic() - started))


def loaded_watts(meter: Meter) -> float:
    """As `mean_watts`, with every core busy."""
    with _busy_cores():
        time.sleep(max(_WINDOW_SECONDS, _PERIODS * meter.resolution_seconds))
        return mean_watts(meter)


def load_advice(meter: Meter, resting_watts: float, busy_watts: float) -> str | None:
    # A meter's own caveat is the likelier cause, and is given anyway.
    if busy_watts >= _LEAST_RISE * resting_watts or meter.is_coarse:
        return None
    return (
        f"The {meter.kind} meter does not follow this device: it read {resting_watts:.2f} W at "
        f"rest, and {busy_watts:.2f} W with every core busy. Stop other work, and try again. If "
        "it stays, check that it sits in this device's supply, and feeds nothing else."
    )


@contextmanager
def _busy_cores() -> Iterator[None]:
    block, done = bytes(_BLOCK_BYTES), threading.Event()

    def work() -> None:
        while not done.is_set():
            hashlib.sha512(block)

    threads = [threading.Thread(target=work, daemon=True) for _ in range(os.cpu_count() or 1)]
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        done.set()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()
