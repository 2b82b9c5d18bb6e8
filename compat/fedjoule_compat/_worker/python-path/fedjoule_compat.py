"""On the path of the app's own Python, this stands for the package that it lies in."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[2])]
