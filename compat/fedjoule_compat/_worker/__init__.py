"""The child processes that run the user's app on a device.

They run in the app's own Python, so they need only 3.10, NumPy and Flower.
"""

import sys

# Flower imports httpx, which would load its optional command line, with Rich and Pygments.
sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
