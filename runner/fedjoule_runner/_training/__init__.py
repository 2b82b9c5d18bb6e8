"""The caller's side: the user's `ServerApp`, and a `Grid` that calls the orchestrator."""
