"""The logs of the long-lived commands, on standard error: readable, or one JSON object a line."""

import atexit
import contextlib
import json
import logging
import os
import sys
import threading
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated

from typer import Option

_JSON_VERSION = 1
_LONGEST_LINE_BYTES = 2**16
_LAST_LINES_SECONDS = 1.0


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


LogFormatOption = Annotated[
    LogFormat,
    Option(envvar="FEDJOULE_LOG_FORMAT", help="Of standard error; json is one object a line."),
]


def start_logging(log_format: LogFormat = LogFormat.TEXT) -> None:
    handler: logging.Handler
    if log_format is LogFormat.JSON:
        handler = logging.StreamHandler(os.fdopen(os.dup(2), "w"))
        handler.setFormatter(_JsonFormatter())
        _log_stray_output()
    else:
        handler = logging.StreamHandler()
        handler.setFormatter(_TextFormatter("%(asctime)s %(levelname)-7s %(message)s", "%F %T"))
    for name in ("fedjoule", "fedjoule_agent", "fedjoule_orchestrator", "output"):
        logging.getLogger(name).addHandler(handler)
        logging.getLogger(name).setLevel(logging.INFO)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        """Text from a device or a plugin can neither pose as an entry nor steer a terminal."""
        text = super().formatMessage(record)
        if text.isprintable():
            return text
        return "\n    ".join(
            "".join(char if char.isprintable() else repr(char)[1:-1] for char in line)
            for line in text.split("\n")
        )


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "version": _JSON_VERSION,
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name.partition(".")[0],
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def _log_stray_output() -> None:
    """Apps, plugins and our own last error write straight to standard error. Make entries of it."""
    reading, writing = os.pipe()
    original = os.dup(2)
    os.dup2(writing, 2)
    os.close(writing)

    def relay() -> None:
        with os.fdopen(reading, "rb") as lines:
            while line := lines.readline(_LONGEST_LINE_BYTES):
                if text := line.decode(errors="replace").rstrip():
                    level = logging.ERROR if text.startswith("error: ") else logging.INFO
                    logging.getLogger("output").log(level, "%s", text)

    def finish() -> None:
        with contextlib.suppress(OSError):
            sys.stderr.flush()
        os.dup2(original, 2)
        thread.join(_LAST_LINES_SECONDS)

    # Logging would report a failed write to the pipe that it is emptying.
    logging.raiseExceptions = False
    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    atexit.register(finish)
