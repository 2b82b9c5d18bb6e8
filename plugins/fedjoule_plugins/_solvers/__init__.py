"""The numerical methods behind the built-in policies. Each is imported only when it is used."""
