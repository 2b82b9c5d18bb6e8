"""A run, from its request to its end."""
