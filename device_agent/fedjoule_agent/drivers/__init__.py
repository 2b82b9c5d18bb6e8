"""The three interfaces that hardware sits behind. Implement one to add a driver."""

from fedjoule_agent.drivers._base import Cpu, DriverError, Meter, Radio, Reading

__all__ = ["Cpu", "DriverError", "Meter", "Radio", "Reading"]
