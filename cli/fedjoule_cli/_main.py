"""The entry point of `fedjoule`."""

from fedjoule._command_line import Program

# Each command's module under `_commands`, whose `command` is a function or a Typer group.
_COMMANDS = {
    "demo": "demo",
    "init": "init",
    "policies": "policies",
    "boards": "boards",
    "schema": "schema",
    "plan": "plan",
    "compare": "compare",
    "check-policy": "check_policy",
    "simulate": "simulate",
    "experiment": "experiment",
    "tune": "tune",
    "paper": "paper",
    "certs": "certs",
    "testbed": "testbed",
    "serve": "serve",
    "probe": "probe",
    "run": "run",
    "stop": "stop",
    "status": "status",
    "runs": "runs",
    "report": "report",
    "repair": "repair",
    "policy": "policy",
}

main = Program(
    "fedjoule",
    "Train a Flower model by a deadline, on the least energy.",
    {name: f"fedjoule_cli._commands.{module}" for name, module in _COMMANDS.items()},
)


def agent_main() -> None:
    """The script of an editable install made by the first release calls this."""
    from fedjoule_agent._main import main

    main()
