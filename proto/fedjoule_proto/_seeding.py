"""One seed for every random generator that an app is likely to use."""

import hashlib
import random
import sys

import numpy as np


def seed_generators(seed: int, *stream: int) -> None:
    """Seed Python, NumPy and, if the app has imported it, PyTorch. Streams are independent."""
    if stream:
        seed = int.from_bytes(hashlib.sha256(repr((seed, *stream)).encode()).digest()[:4])
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002 - apps draw from the global generator
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
