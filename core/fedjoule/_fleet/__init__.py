"""Devices and their channel as plain records, which the checks of inputs fill in."""
