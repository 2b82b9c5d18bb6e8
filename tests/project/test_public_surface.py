"""A program written against a release keeps working: no line of surface.txt may go.

`make snapshots` adds what is new. It never removes a line.
"""

import dataclasses
import importlib
import inspect
import os
import pkgutil
import re
import tomllib
from pathlib import Path

import click
import pytest

import fedjoule
from fedjoule_proto.v1 import agent_pb2, common_pb2, operator_pb2
from support.command_tree import all_commands
from support.programs import REPOSITORY

SNAPSHOT = Path(__file__).with_name("surface.txt")
PUBLIC_MODULES = (
    "fedjoule",
    "fedjoule.testing",
    "fedjoule_agent.drivers",
    "fedjoule_flower",
    "fedjoule_plugins",
)


def callable_surface(name, function):
    parameters = inspect.signature(function).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"python {name} needs ({', '.join(required)})"
    for place, parameter in enumerate(parameters):
        where = "by keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {place}"
        yield f"python {name} takes {parameter.name} {where}"


def class_surface(name, kind):
    abstract = sorted(getattr(kind, "__abstractmethods__", ()))
    yield f"python {name} is a class; subclasses write ({', '.join(abstract)})"
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fedjoule")]
    members = {member for base in ours for member in (*vars(base), *inspect.get_annotations(base))}
    for member in members:
        value = getattr(kind, member, None)
        if inspect.isroutine(value) and callable(value) and member[0] != "_":
            yield from callable_surface(f"{name}.{member}", value)
        elif member[0] != "_":
            yield f"python {name}.{member}"
    if dataclasses.is_dataclass(kind) or "__init__" in members or issubclass(kind, tuple):
        yield from callable_surface(name, kind)


def python_surface():
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            describe = class_surface if inspect.isclass(value) else callable_surface
            yield from describe(f"{module.__name__}.{name}", value)


def command_surface():
    for name, command in all_commands().items():
        required = [p.opts[0] for p in command.params if p.required]
        yield f"command {name} needs ({', '.join(required)})"
        for option in (p for p in command.params if isinstance(p, click.Option)):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"command {name} {flag}{'' if option.is_flag else ' VALUE'}"


def protocol_surface():
    for file in (agent_pb2.DESCRIPTOR, common_pb2.DESCRIPTOR, operator_pb2.DESCRIPTOR):
        for message in file.message_types_by_name.values():
            for field in message.fields:
                kind = field.message_type.name if field.message_type else f"type {field.type}"
                yield f"grpc {field.full_name} = {field.number}: {kind}{'[]' * field.is_repeated}"
        for service in file.services_by_name.values():
            for call in service.methods:
                yield f"grpc {call.full_name}({call.input_type.name}) {call.output_type.name}"


def named_surface():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    for group, plugins in project["entry-points"].items():
        yield from (f"plugin {group} {name}" for name in plugins)
    yield from (f"extra {name}" for name in project["optional-dependencies"])
    # Another test holds this page to the metrics that are served.
    page = (REPOSITORY / "docs/reference/metrics.md").read_text()
    yield from (f"metric {name}" for name in re.findall(r"^\| `(fedjoule_\w+)", page, re.M))


@pytest.fixture(scope="module")
def surface():
    lines = {*python_surface(), *command_surface(), *protocol_surface(), *named_surface()}
    if os.environ.get("FEDJOULE_SNAPSHOTS"):
        SNAPSHOT.write_text("".join(f"{line}\n" for line in sorted(lines | snapshot())))
    return lines


def snapshot():
    return set(SNAPSHOT.read_text().splitlines())


def test_nothing_that_was_released_has_gone(surface):
    assert sorted(snapshot() - surface) == []


def test_all_that_is_public_is_on_record(surface):
    assert sorted(surface - snapshot()) == [], "make it private, or run `make snapshots`"


def test_each_public_class_and_function_documents_its_parameters(surface):
    """A docstring names each in backticks, or points to "the parameters of `Other`"."""
    missing = []
    for line in sorted(surface):
        if match := re.fullmatch(
            r"python (\S+) (?:takes (?!self )(\w+)|needs|is a class) ?.*", line
        ):
            text = inspect.getdoc(pkgutil.resolve_name(match[1])) or ""
            for other in re.findall(r"parameters of `(\w+)`", text):
                text += inspect.getdoc(getattr(fedjoule, other))
            if not text or (match[2] and f"`{match[2]}`" not in text):
                missing.append(line)
    assert missing == []
