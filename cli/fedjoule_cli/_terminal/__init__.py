"""Standard output, standard error and logs."""

from fedjoule_cli._terminal.console import stderr
from fedjoule_cli._terminal.output import print_warning
