"""The most that we read. docs/reference/scenarios.md states the same figures."""

MAX_SCENARIO_BYTES = 32 * 2**20
MAX_TABLE_BYTES = 2**30
MAX_NESTING = 16
MAX_TITLE_LINES = 100
MAX_COLUMNS = 1_000
MAX_DEVICES = 5_000_000
MAX_CELLS = 100_000
MAX_ROUNDS = 1_000_000
MAX_TRACE_ROWS = 20_000_000
MAX_ID_CHARACTERS = 200
MAX_OPERATING_POINTS = 20_000
# Every device's row of operating points is as long as the longest table.
MAX_FLEET_POINTS = 50_000_000
