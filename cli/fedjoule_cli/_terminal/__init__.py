"""Standard output, standard error and logs."""

from fedjoule._console import stderr
from fedjoule_cli._terminal.output import print_warning
