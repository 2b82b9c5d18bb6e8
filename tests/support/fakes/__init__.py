"""Stand-ins for hardware, agents and orchestrators."""
