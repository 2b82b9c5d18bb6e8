"""The connected agents, and the checks on what they report."""

from fedjoule_orchestrator._devices.reports import sanitize_text
from fedjoule_orchestrator._devices.specs import CUBIC_FIELDS, reported_device
