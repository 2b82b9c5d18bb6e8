"""The connected agents, and the checks on what they report."""

from fedjoule_orchestrator._devices.specs import CUBIC_FIELDS, reported_device, wire_rate_bps
