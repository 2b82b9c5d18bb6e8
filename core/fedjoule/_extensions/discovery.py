"""Find plugins through entry points, and turn a user's reference into a policy."""

import difflib
import inspect
import logging
import traceback
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from fedjoule._errors import FedjouleError, InputError, PolicyError
from fedjoule._extensions.policy import Policy
from fedjoule._extensions.policy_file import (
    is_file_reference,
    pick_class,
    run_file,
    split_reference,
)
from fedjoule._model.scenario import Scenario

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

POLICY_GROUP = "fedjoule.policies"
PolicyReference: TypeAlias = str | Policy | type[Policy]

# What other people's code may raise without ending our process. Ctrl-C still ends it.
PLUGIN_FAILURES = (Exception, SystemExit)
_LIBRARIES = {"fedjoule", "numpy", "importlib"}


def plugin_names(group: str) -> list[str]:
    """The names registered in an entry-point group. Nothing is imported."""
    return sorted(_registry().get(group, {}))


@cache
def load_plugin(group: str, name: str) -> type:
    """Import one plugin, and no other."""
    kind = _kind(group)
    if name not in _registry().get(group, {}):
        # It may have been installed since this process started.
        _registry.cache_clear()
    if not (entries := _registry().get(group, {}).get(name)):
        known = plugin_names(group)
        raise InputError(
            f"unknown {kind} {name!r}{did_you_mean(name, known)}. Choose from: {', '.join(known)}"
        )
    failure = PolicyError if group == POLICY_GROUP else FedjouleError
    if len(entries) > 1:
        rivals = " and ".join(f"{_package(entry)} ({entry.value})" for entry in entries)
        raise failure(f"the {kind} name {name!r} is claimed by {rivals}; uninstall or rename one")
    entry = entries[0]
    broken = f"the {kind} {name!r} of the package {_package(entry)} is broken"
    try:
        plugin = entry.load()
    except PLUGIN_FAILURES as error:
        raise failure(f"{broken}: {describe_failure(error)}; repair or uninstall it") from error
    base = Policy if group == POLICY_GROUP else object
    if not (isinstance(plugin, type) and issubclass(plugin, base)):
        wanted = "a subclass of fedjoule.Policy" if base is Policy else "a class"
        raise failure(f"{broken}: {entry.value} is not {wanted}")
    return plugin


def policy_names() -> list[str]:
    return plugin_names(POLICY_GROUP)


def built_in_policy_names() -> set[str]:
    """Less any that another package claims too."""
    return {
        name
        for name, entries in _registry().get(POLICY_GROUP, {}).items()
        if all(entry.module.startswith("fedjoule_plugins.") for entry in entries)
    }


def describe_policies() -> list[dict[str, str | None]]:
    """Each policy's name, access, summary and package; `error` says why one cannot be used."""
    rows = []
    for name, entries in sorted(_registry().get(POLICY_GROUP, {}).items()):
        row = {"name": name, "access": None, "summary": "", "error": None}
        row["package"] = ", ".join(_package(entry) for entry in entries)
        try:
            policy = _policy_class(name)
        except FedjouleError as error:
            row["error"] = str(error)
        else:
            row["access"] = policy.access if isinstance(policy.access, str) else None
            row["summary"] = (policy.__doc__ or "").strip().partition("\n")[0]
        rows.append(row)
    return rows


def policy_name(reference: PolicyReference) -> str:
    """What a policy is called in plans: its registered name, or else that of its class."""
    if isinstance(reference, str):
        return reference.rpartition(":")[2] if is_file_reference(reference) else reference
    policy = reference if isinstance(reference, type) else type(reference)
    target = f"{policy.__module__}:{policy.__qualname__}"
    for name, entries in _registry().get(POLICY_GROUP, {}).items():
        if entries[0].value == target:
            return name
    return policy.__name__


def load_policy(
    reference: PolicyReference, scenario: Scenario | None = None, **options: Any
) -> Policy:
    """Make a policy from a name, a class or "file.py:Class". An instance is returned as it is.

    `options` override those under `[policies.<name>]` in the scenario. None means not given.
    """
    options = {key: value for key, value in options.items() if value is not None}
    if isinstance(reference, Policy):
        if options:
            raise InputError(
                f"policy {policy_name(reference)!r} is already an instance; "
                f"give {', '.join(options)} to its constructor"
            )
        return reference
    policy, name = _policy_class(reference), policy_name(reference)
    if options.get("solver") == "fast" and "solver" not in inspect.signature(policy).parameters:
        # The default solver, spelt out, suits a policy that has only its own.
        del options["solver"]
    if scenario is not None:
        for table in scenario.policy_options.keys() - {name}:
            _warn_of_misspelling(table, name)
        options = {**scenario.policy_options.get(name, {}), **options}
    try:
        return policy(**options)
    except PLUGIN_FAILURES as error:
        raise _construction_error(policy, name, options, error) from error


def describe_failure(error: BaseException) -> str:
    """An exception in one line, with the place in the plugin's own code that raised it."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    # The first frame is ours, which caught it.
    for frame in reversed(traceback.extract_tb(error.__traceback__)[1:]):
        path = Path(frame.filename)
        in_library = _LIBRARIES & {path.parent.name, path.parent.parent.name}
        if not (in_library or frame.filename.startswith("<frozen")):
            return f"{text} ({path.name}, line {frame.lineno})"
    return text


@cache
def _registry() -> dict[str, dict[str, list["EntryPoint"]]]:
    """Our entry points by group and name. One package's damaged metadata hides only its own."""
    from importlib.metadata import distributions

    groups: dict[str, dict[str, list[EntryPoint]]] = {}
    for distribution in distributions():
        try:
            text = distribution.read_text("entry_points.txt") or ""
            entries = list(distribution.entry_points) if "fedjoule" in text else []
        except (OSError, TypeError, ValueError) as error:
            logging.getLogger("fedjoule").warning(
                "the entry points of the package %s are damaged, and ignored: %s",
                distribution.name,
                error,
            )
            continue
        for entry in entries:
            rivals = groups.setdefault(entry.group, {}).setdefault(entry.name, [])
            # A package that is on the path twice is not its own rival.
            if all(rival.value != entry.value for rival in rivals):
                rivals.append(entry)
    return groups


def _package(entry: "EntryPoint") -> str:
    return str(entry.dist.name) if entry.dist else entry.module


def _kind(group: str) -> str:
    return "policy" if group == POLICY_GROUP else group.rpartition(".")[2].removesuffix("s")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def _policy_class(reference: object) -> type[Policy]:
    if isinstance(reference, str):
        if is_file_reference(reference):
            return _class_from_file(reference)
        return load_plugin(POLICY_GROUP, reference)
    if isinstance(reference, type) and issubclass(reference, Policy):
        return reference
    raise InputError(
        f"{reference!r} is not a policy; give a name, 'file.py:Class', "
        "or a subclass of fedjoule.Policy or an instance of one"
    )


def _class_from_file(reference: str) -> type[Policy]:
    file, name = split_reference(reference)
    try:
        module = run_file(file)
    except PLUGIN_FAILURES as error:
        raise InputError(
            f"cannot load the policy file {file}: {describe_failure(error)}"
        ) from error
    return pick_class(module, file, name)


@cache
def _warn_of_misspelling(table: str, name: str) -> None:
    """Once. It is no error, since a table may be for a policy that is installed elsewhere."""
    if table not in policy_names() and difflib.get_close_matches(table.lower(), [name], cutoff=0.8):
        logging.getLogger("fedjoule").warning(
            "[policies.%s] names no installed policy, and is ignored; did you mean [policies.%s]?",
            table,
            name,
        )


def _construction_error(
    policy: type[Policy], name: str, options: Mapping[str, Any], error: BaseException
) -> FedjouleError:
    """Blame the options where they are at fault, and the policy otherwise."""
    if inspect.isabstract(policy):
        return PolicyError(f"policy {name!r} does not define plan(self, scenario)")
    signature = inspect.signature(policy)
    try:
        signature.bind(**options)
    except TypeError as mismatch:
        known = list(signature.parameters)
        if unknown := [key for key in options if key not in known]:
            offer = f"its options are: {', '.join(known)}" if known else "it takes none"
            hint = did_you_mean(unknown[0], known)
            return InputError(f"policy {name!r} has no option {unknown[0]!r}{hint}; {offer}")
        advice = f"set it under [policies.{name}] in a scenario, or give it a default"
        return InputError(f"policy {name!r}: {mismatch}; {advice}")
    if options and isinstance(error, ValueError | TypeError):
        return InputError(f"bad option for policy {name!r}: {error}")
    return PolicyError(f"policy {name!r} failed to start: {describe_failure(error)}")
