"""The `fedjoule` and `fedjoule-agent` commands. Nothing here is a Python API."""
