"""Plans for several cells and wired devices, which share nothing but the length of the round."""
