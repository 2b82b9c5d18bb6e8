"""The entry point of `fedjoule-agent`."""

from fedjoule._command_line import Program

main = Program(
    "fedjoule-agent",
    "Set up, run, check or calibrate one device.",
    {
        name: f"fedjoule_agent._commands.{name}"
        for name in ("run", "doctor", "calibrate", "install")
    },
)
