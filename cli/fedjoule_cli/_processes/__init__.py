"""The processes that commands start and stop."""

from fedjoule_cli._processes.training import print_outcome
