"""Every command of both programs, as Click objects."""

from functools import cache

import click
import typer

from fedjoule._command_line import build_app
from fedjoule_agent._main import main as agent_main
from fedjoule_cli._main import main


@cache
def all_commands():
    """By name, such as "fedjoule policy set"."""
    commands = {}

    def walk(name, command):
        if isinstance(command, click.Group):
            for word, child in command.commands.items():
                walk(f"{name} {word}", child)
            if not command.invoke_without_command:
                return
        commands[name] = command

    for program in (main, agent_main):
        walk(program.name, typer.main.get_command(build_app(*program)))
    return commands


def check_command_line(words):
    """Raise unless these words are a command with options and arguments that it has."""
    commands = all_commands()
    name = next((n for size in (3, 2) if (n := " ".join(words[:size])) in commands), None)
    if name is None:
        assert words[1].startswith("-") or "--help" in words, f"no such command: {words}"
        return
    context = click.Context(commands[name], help_option_names=["-h", "--help"])
    given, extra, _ = commands[name].make_parser(context).parse_args(words[len(name.split()) :])
    assert not extra, f"{words}: {extra} is left over"
    required = [p.name for p in commands[name].params if isinstance(p, click.Option) and p.required]
    assert "--help" in words or given.keys() >= set(required), f"{words}: needs all of {required}"
