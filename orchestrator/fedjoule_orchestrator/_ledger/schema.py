"""The ledger's tables and their version. `rows` says what each column means."""

import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Literal, TypeAlias

from fedjoule import InputError
from fedjoule_orchestrator._ledger import damage
from fedjoule_orchestrator._ledger.rows import TABLES

# "quick" spares a large ledger the slowest checks.
Check: TypeAlias = Literal["quick", "all"]

FILE_NAME = "ledger.sqlite"
SPARE_NAME = "spare"
# The tables that hold runs, and what names one row of each.
KEYS = {
    "energy": ("run_id", "round", "device", "boot_id", "number", "phase"),
    "parts": ("rowid",),
    "rounds": ("run_id", "round"),
    "evaluations": ("run_id", "round"),
    "events": ("rowid",),
    "exchanges": ("rowid",),
    "runs": ("rowid",),
}
# Those whose rows stay when runs are pruned.
_LASTING_KEYS = {"standby": ("slot", "device", "boot_id"), "apps": ("rowid",)}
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
    ALTER TABLE parts ADD planned_download_start_seconds REAL;
    ALTER TABLE parts ADD download_start_seconds REAL;
    ALTER TABLE parts ADD link TEXT;
    ALTER TABLE parts ADD cell TEXT;
    ALTER TABLE rounds ADD compression TEXT;
    ALTER TABLE rounds ADD cell_wait_seconds REAL;
    ALTER TABLE exchanges ADD upload_bytes INTEGER;
    ALTER TABLE exchanges ADD download_bytes INTEGER;
    ALTER TABLE exchanges ADD plain_upload_bytes INTEGER;
    ALTER TABLE exchanges ADD plain_download_bytes INTEGER;
    ALTER TABLE evaluations ADD has_diverged INTEGER;
    ALTER TABLE exchanges ADD open_round_json TEXT;
    ALTER TABLE runs ADD operator TEXT;
    ALTER TABLE energy ADD received_at REAL;
    CREATE TABLE standby (
        slot INTEGER NOT NULL, device TEXT NOT NULL, boot_id TEXT NOT NULL,
        number INTEGER NOT NULL, source TEXT NOT NULL, started_at REAL NOT NULL,
        ended_at REAL NOT NULL, seconds REAL NOT NULL, read_seconds REAL NOT NULL, joules REAL,
        PRIMARY KEY (slot, device, boot_id)
    ) WITHOUT ROWID;
    CREATE INDEX standby_by_boot ON standby (device, boot_id);
    CREATE TABLE apps (
        run_id TEXT NOT NULL, digest TEXT NOT NULL, operator TEXT, name TEXT NOT NULL,
        version TEXT NOT NULL, size_bytes INTEGER NOT NULL, sent_at REAL NOT NULL
    );
    CREATE INDEX apps_by_run ON apps (run_id);
    """
    # A row that is edited in SQL loses its checksum, so that it is not taken for damage.
    + "".join(
        f"""
        ALTER TABLE {table} ADD checksum INTEGER;
        CREATE TRIGGER {table}_edited AFTER UPDATE ON {table} WHEN new.checksum = old.checksum
        BEGIN UPDATE {table} SET checksum = NULL WHERE ({", ".join(key)})
            = ({", ".join(f"new.{column}" for column in key)}); END;
        """
        for table, key in (KEYS | _LASTING_KEYS).items()
    ),
)
VERSION = len(_MIGRATIONS)


def connect(
    state_dir: Path, *, create: bool, read_only: bool = False, check: Check | None = None
) -> sqlite3.Connection:
    """Open a ledger, `check` it for damage, and bring it up to this release's version.

    A reader migrates a temporary copy, so the release that wrote the file can go on using it.
    """
    path = state_dir / FILE_NAME
    if not create and not path.is_file():
        raise InputError(
            f"{state_dir} has no {FILE_NAME}. Give the --state directory of `fedjoule serve`."
        )
    is_thorough = check == "all"
    if check and path.is_file():
        # The spare is made once the ledger is.
        damage.check_size(path, may_be_new=create and not (state_dir / SPARE_NAME).exists())
        is_thorough |= path.stat().st_size <= damage.THOROUGH_BYTES
    try:
        with ExitStack() as on_failure:
            database = on_failure.enter_context(closing(_open(path, create)))
            version = _version_of(database, path, create)
            if check:
                damage.check_structure(database, path, is_thorough=is_thorough)
            if read_only and version < VERSION:
                with closing(database) as original:
                    original.backup(database := sqlite3.connect(""))
                on_failure.callback(database.close)
            _migrate(database, version, VERSION)
            if check:
                damage.check_rows(database, path, is_thorough=is_thorough)
                damage.check_resumable_runs(database, path)
            if create:
                # A crash of the process loses nothing, and a power cut only the last moments.
                database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            on_failure.pop_all()
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if damage.means_damage(error):
            raise damage.DamagedLedgerError(path, str(error)) from None
        raise InputError(f"{path} cannot be opened as a ledger: {error}.") from None
    return database


def layouts() -> dict[str, dict[int, list[str]]]:
    """For each table, its columns in every version so far, by their number."""
    found: dict[str, dict[int, list[str]]] = {table: {} for table in TABLES.values()}
    with closing(sqlite3.connect(":memory:")) as database:
        for version in range(VERSION):
            _migrate(database, version, version + 1)
            for table, by_count in found.items():
                columns = [row[1] for row in database.execute(f"PRAGMA table_info({table})")]
                by_count[len(columns)] = columns
    return found


def _migrate(database: sqlite3.Connection, version: int, to_version: int) -> None:
    for number in range(version, to_version):
        database.executescript(
            f"BEGIN; {_MIGRATIONS[number]} PRAGMA user_version = {number + 1}; "
            f"PRAGMA application_id = {_APPLICATION_ID}; COMMIT;"
        )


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
    names = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    is_ours = database.execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID
    if not is_ours and names >= KEYS.keys():
        raise damage.DamagedLedgerError(path, "its header has been altered")
    if not is_ours and (names or not create):
        raise InputError(f"{path} is not a fedjoule ledger. Choose another state directory.")
    if version > VERSION:
        raise InputError(
            f"{path} has version {version}, newer than the version {VERSION} that this fedjoule "
            "reads. Upgrade fedjoule."
        )
    return version
