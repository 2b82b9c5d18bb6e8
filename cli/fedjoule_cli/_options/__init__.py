"""Options that several commands share."""

from fedjoule_cli._options.connection import endpoint_of
from fedjoule_cli._options.quantities import seconds_of
