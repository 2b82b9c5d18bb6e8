"""The ledger's tables and their version. `rows` says what each column means."""

import sqlite3
from contextlib import closing
from pathlib import Path

from fedjoule import InputError

FILE_NAME = "ledger.sqlite"
# Tells a ledger from any other SQLite file: "fedj".
_APPLICATION_ID = 0x6665646A

# Script n takes a ledger from version n to n + 1. A released script never changes.
_MIGRATIONS = (
    """
    CREATE TABLE runs (
        run_id TEXT PRIMARY KEY, name TEXT NOT NULL, state TEXT NOT NULL, error TEXT NOT NULL,
        started_at REAL NOT NULL, updated_at REAL NOT NULL, policy TEXT NOT NULL,
        rounds INTEGER NOT NULL, deadline_seconds REAL NOT NULL, elapsed_seconds REAL NOT NULL,
        scenario_json TEXT NOT NULL, settings_json TEXT NOT NULL
    );
    CREATE TABLE rounds (
        run_id TEXT NOT NULL, round INTEGER NOT NULL, policy TEXT NOT NULL, access TEXT NOT NULL,
        start_seconds REAL NOT NULL, duration_seconds REAL NOT NULL, setup_seconds REAL NOT NULL,
        planning_seconds REAL NOT NULL, planned_seconds REAL NOT NULL,
        reserve_seconds REAL NOT NULL, slack_seconds REAL NOT NULL, flat_out_joules REAL NOT NULL,
        PRIMARY KEY (run_id, round)
    ) WITHOUT ROWID;
    CREATE TABLE parts (
        run_id TEXT NOT NULL, round INTEGER NOT NULL, device TEXT NOT NULL, failure TEXT,
        planned_frequency_hertz REAL, planned_power_watts REAL,
        planned_compute_seconds REAL NOT NULL, planned_upload_start_seconds REAL NOT NULL,
        planned_upload_seconds REAL NOT NULL, planned_compute_joules REAL NOT NULL,
        planned_upload_joules REAL NOT NULL, planned_idle_joules REAL NOT NULL,
        frequency_hertz REAL, power_watts REAL, compute_seconds REAL, slowdown REAL,
        throttled INTEGER, gain REAL, update_bits REAL, granted_power_watts REAL,
        granted_rate_bps REAL, upload_start_seconds REAL, upload_seconds REAL,
        lateness_seconds REAL, spent_joules REAL, loss REAL, battery_fraction REAL,
        UNIQUE (run_id, round, device)
    );
    CREATE TABLE energy (
        run_id TEXT NOT NULL, round INTEGER NOT NULL, device TEXT NOT NULL, boot_id TEXT NOT NULL,
        number INTEGER NOT NULL, phase TEXT NOT NULL, seconds REAL NOT NULL, joules REAL,
        above_idle_joules REAL, unresolved INTEGER NOT NULL, source TEXT NOT NULL,
        covers TEXT NOT NULL, coverage REAL NOT NULL,
        PRIMARY KEY (run_id, round, device, boot_id, number, phase)
    ) WITHOUT ROWID;
    CREATE TABLE evaluations (
        run_id TEXT NOT NULL, round INTEGER NOT NULL, accuracy REAL, loss REAL,
        PRIMARY KEY (run_id, round)
    ) WITHOUT ROWID;
    CREATE TABLE events (
        run_id TEXT NOT NULL, round INTEGER NOT NULL, at_seconds REAL NOT NULL,
        kind TEXT NOT NULL, text TEXT NOT NULL
    );
    CREATE INDEX events_by_run ON events (run_id);
    CREATE TABLE exchanges (
        run_id TEXT NOT NULL, sequence INTEGER NOT NULL, request_checksum INTEGER NOT NULL,
        listings_json TEXT NOT NULL, replies_json TEXT NOT NULL, replies_checksum INTEGER NOT NULL,
        members_json TEXT NOT NULL,
        PRIMARY KEY (run_id, sequence)
    );
    """,
    """
    ALTER TABLE exchanges ADD rounds_completed INTEGER;
    ALTER TABLE runs ADD ended TEXT;
    ALTER TABLE rounds ADD flat_out_above_idle_joules REAL;
    ALTER TABLE parts ADD planned_local_steps REAL;
    ALTER TABLE parts ADD planned_budget_bits REAL;
    ALTER TABLE parts ADD planned_config_json TEXT;
    ALTER TABLE parts ADD planned_download_seconds REAL;
    ALTER TABLE parts ADD planned_download_joules REAL;
    ALTER TABLE parts ADD local_steps REAL;
    ALTER TABLE parts ADD batches_per_step REAL;
    ALTER TABLE parts ADD download_seconds REAL;
    ALTER TABLE parts ADD planned_gpu_frequency_hertz REAL;
    ALTER TABLE parts ADD planned_memory_frequency_hertz REAL;
    ALTER TABLE parts ADD planned_cores REAL;
    ALTER TABLE parts ADD planned_power_limit_watts REAL;
    ALTER TABLE parts ADD gpu_frequency_hertz REAL;
    ALTER TABLE parts ADD memory_frequency_hertz REAL;
    ALTER TABLE parts ADD cores REAL;
    ALTER TABLE parts ADD power_limit_watts REAL;
    ALTER TABLE parts ADD download_bits REAL;
    ALTER TABLE parts ADD plain_update_bits REAL;
    ALTER TABLE parts ADD coding_seconds REAL;
    ALTER TABLE rounds ADD compression TEXT;
    ALTER TABLE exchanges ADD upload_bytes INTEGER;
    ALTER TABLE exchanges ADD download_bytes INTEGER;
    ALTER TABLE exchanges ADD plain_upload_bytes INTEGER;
    ALTER TABLE exchanges ADD plain_download_bytes INTEGER;
    ALTER TABLE evaluations ADD has_diverged INTEGER;
    """,
)
VERSION = len(_MIGRATIONS)


def connect(state_dir: Path, *, create: bool, read_only: bool = False) -> sqlite3.Connection:
    """Open a ledger, and bring it up to this release's version.

    A reader migrates a temporary copy, so the release that wrote the file can go on using it.
    """
    path = state_dir / FILE_NAME
    if not create and not path.is_file():
        raise InputError(
            f"{state_dir} has no {FILE_NAME}. Give the --state directory of `fedjoule serve`."
        )
    try:
        database = _open(path, create)
        version = _version_of(database, path, create)
        if read_only and version < VERSION:
            with closing(database) as original:
                original.backup(database := sqlite3.connect(""))
        for number in range(version, VERSION):
            database.executescript(
                f"BEGIN; {_MIGRATIONS[number]} PRAGMA user_version = {number + 1}; "
                f"PRAGMA application_id = {_APPLICATION_ID}; COMMIT;"
            )
        if create:
            # A crash of the process loses nothing, and a power cut only the last moments.
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
    except sqlite3.Error as error:
        raise InputError(f"{path} cannot be opened as a ledger: {error}.") from None
    return database


def _open(path: Path, create: bool) -> sqlite3.Connection:
    database = sqlite3.connect(path)
    try:
        database.execute("PRAGMA user_version")
    except sqlite3.OperationalError:
        if create:
            raise
        # A read-only folder has no room for the files that share a live ledger.
        database.close()
        return sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)
    return database


def _version_of(database: sqlite3.Connection, path: Path, create: bool) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    is_blank = database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0
    is_ours = database.execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID
    if not is_ours and not (create and is_blank):
        raise InputError(f"{path} is not a fedjoule ledger. Choose another state directory.")
    if version > VERSION:
        raise InputError(
            f"{path} has version {version}, newer than the version {VERSION} that this fedjoule "
            "reads. Upgrade fedjoule."
        )
    return version
