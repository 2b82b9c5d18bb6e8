"""The caller's side of a run. Nothing here is a Python API."""
