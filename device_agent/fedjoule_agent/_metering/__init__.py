"""Energy by phase and in standby, and the reports that carry it."""
