"""The built-in policies and selectors. Reach them by name, through their entry points."""
