"""The child processes that run the user's app on a device."""
