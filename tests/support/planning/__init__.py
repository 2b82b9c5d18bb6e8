"""Scenarios and independent checks for planners."""
