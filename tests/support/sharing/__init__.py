"""For tests in which runs share a fleet."""
