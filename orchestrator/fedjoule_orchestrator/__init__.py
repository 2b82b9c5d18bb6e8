"""The orchestrator: it plans rounds, relays models and keeps the ledger."""
