"""The live page, and the report that shows the same views in one file."""

from fedjoule_orchestrator._page.routes import respond

__all__ = ["respond"]
