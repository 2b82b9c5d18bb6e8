"""The energy of a lab over time: what standby took, and the sums of a period."""
