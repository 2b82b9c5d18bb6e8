"""The manual says what the product does. `make snapshots` rewrites the command reference."""

import inspect
import os
import re
import shlex

import click
import pytest

from support.command_tree import all_commands, check_command_line
from support.programs import REPOSITORY

PAGES = sorted(
    [
        *REPOSITORY.glob("*.md"),
        *REPOSITORY.glob("docs/**/*.md"),
        *REPOSITORY.glob("examples/*/*.md"),
    ]
)
GENERATED_FROM = "<!-- The rest is written from --help, by `make snapshots`. -->\n"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda p: str(p.relative_to(REPOSITORY)))


def shell_blocks(page):
    return re.findall(r"^ *```(?:sh|bash|console)\n(.*?)^ *```", page.read_text(), re.M | re.S)


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


@each_page
def test_command_lines_use_options_that_exist(page):
    for block in shell_blocks(page):
        for line in block.replace("\\\n", " ").splitlines():
            if found := re.search(
                r"(?:^ *|sudo (?:-u \S+ )?|^\S*bin/)(fedjoule(?:-agent)? [^|>&;]*)",
                line.replace(" 2>", " >").replace(" $reach", ""),
            ):
                check_command_line(shlex.split(found[1], comments=True))


def test_the_readme_lists_every_page():
    readme = (REPOSITORY / "README.md").read_text()
    pages = [str(page.relative_to(REPOSITORY)) for page in REPOSITORY.glob("docs/**/*.md")]
    assert [page for page in pages if page not in readme] == []


@pytest.mark.parametrize("name", all_commands())
def test_help_has_examples_that_parse(name):
    examples = re.findall(
        r"^ +(?:sudo )?(fedjoule[^|>]*?)(?: *[|>].*)?$", all_commands()[name].help, re.M
    )
    assert examples
    for example in examples:
        check_command_line(shlex.split(example, comments=True))


def test_the_command_reference_is_current():
    path = REPOSITORY / "docs/reference/commands.md"
    sections = [reference_of(name, command) for name, command in all_commands().items()]
    current = path.read_text().partition(GENERATED_FROM)[0] + GENERATED_FROM + "".join(sections)
    if os.environ.get("FEDJOULE_SNAPSHOTS"):
        path.write_text(current)
    assert path.read_text() == current, "run `make snapshots`"


def reference_of(name, command):
    context = click.Context(command)
    summary = inspect.cleandoc(command.help).partition("\b")[0].strip()
    rows = []
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            usage, meaning = (text.replace("|", "\\|").replace("<", "&lt;") for text in record)
            rows.append(f"| `{usage}` | {' '.join(meaning.split())} |\n")
    table = "\n| | |\n| --- | --- |\n" + "".join(rows) if rows else ""
    return f"\n## {name}\n\n{summary}\n{table}"
