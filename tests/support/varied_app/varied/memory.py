"""Globals, which must not outlive a run."""

import numpy as np

calls = 0
weights = np.zeros(4)
