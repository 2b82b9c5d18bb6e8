"""Energy by phase, and the reports that carry it."""
