"""The built-in device selectors, one to a file."""
