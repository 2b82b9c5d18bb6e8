"""The energy of a lab over time: what standby took, and the sums of a period."""

from fedjoule_orchestrator._ledger.usage.period import period_usage
