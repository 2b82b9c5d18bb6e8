"""How runs share the fleet: whose turn it is, which run is meant, and how each stands."""
