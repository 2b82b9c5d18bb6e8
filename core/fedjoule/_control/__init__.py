"""Control decisions, with no I/O and with time passed in. Real runs and `simulate` share them."""
