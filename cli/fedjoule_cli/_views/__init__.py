"""What the commands print."""

from fedjoule_runner._live_view import LiveView
