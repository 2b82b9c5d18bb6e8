"""Recover from a damaged ledger."""

from fedjoule_orchestrator._ledger.repair.rebuild import repair_ledger
