"""A run, from its request to its end."""

from fedjoule_orchestrator._runs.members import named
