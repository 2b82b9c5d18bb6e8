"""The controller, grant scheduler and pacer of real runs, on a virtual clock."""
