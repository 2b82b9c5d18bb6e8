"""The two streams, for Rich's tables and progress bars."""

from rich.console import Console

# Markup is off so that brackets in a device's id or a file's name stay text.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)
