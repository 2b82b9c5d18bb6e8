"""Options that several commands share."""

from fedjoule_cli._options.connection import endpoint_of
from fedjoule._units.options import seconds_of
