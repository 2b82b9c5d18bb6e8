"""Commands that make many runs: `paper`, `experiment` and `tune`."""
