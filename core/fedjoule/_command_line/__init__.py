"""What the programs `fedjoule` and `fedjoule-agent` share."""

from fedjoule._command_line.logs import LogFormat, LogFormatOption, start_logging
from fedjoule._command_line.options import (
    DEFAULT_ADDRESS,
    CertsOption,
    InsecureOption,
    JsonOption,
    OrchestratorOption,
    print_json,
)
from fedjoule._command_line.program import Program, build_app, loading_libraries
from fedjoule._command_line.signals import run_until_signalled, stop_like_ctrl_c
