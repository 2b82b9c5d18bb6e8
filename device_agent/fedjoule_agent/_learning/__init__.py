"""Finding a device's front of speed against energy from few readings, and keeping it true."""
