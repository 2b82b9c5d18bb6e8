"""A Flower app that trains in no time, and misbehaves on request."""
