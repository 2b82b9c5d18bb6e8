"""What the commands print."""

from fedjoule_cli._views.live import LiveView
