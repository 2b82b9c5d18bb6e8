"""Parse TOML, with messages that show the line and the likely slip."""

import re
import tomllib
from typing import Any

from fedjoule._files.text import PathLike, read_encoded
from fedjoule._inputs.faults import Faults, shown
from fedjoule._inputs.limits import MAX_NESTING, MAX_SCENARIO_BYTES

_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)
# tomllib takes quadratic time over a long dotted key.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^[ \t]*+\[{{0,2}}|[{{,])(?:{_KEY_PART}\.){{{4 * MAX_NESTING}}}", re.M)
_ASSIGNMENT = re.compile(r"\s*([\w-]+)\s*=\s*([^\"'\[{#]+?)\s*(?:#.*)?")
_ONE_LINE_VALUE = re.compile(r"\s*+[\w-]++\s*+=[^\[{]*+")
_CURLY_VALUE = re.compile(r"=\s*+[“”„‘’]|[“”’]\s*+$")
_LINE_START = re.compile(r"^[ \t\xa0]*+(?:[\w-]++[ \t\xa0]*+=[ \t\xa0]*+)?", re.M)
_TOO_DEEP = f"nested deeper than the limit of {MAX_NESTING} levels"
# A faulty line is mended and the file parsed again, while that stays quick.
_MAX_SYNTAX_FAULTS = 20
_MAX_REPARSED_CHARACTERS = 200_000


def read_toml(path: PathLike, faults: Faults) -> dict[str, Any]:
    data, encoding = read_encoded(path, MAX_SCENARIO_BYTES, faults)
    text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\xa0" in text:
        # Text pasted from a web page is spaced with these.
        text = _LINE_START.sub(lambda start: start[0].replace("\xa0", " "), text)
    if deep := _DEEP_KEY.search(text):
        line_number = text.count("\n", 0, deep.start()) + 1
        raise faults.fatal(f"line {line_number}", _TOO_DEEP)
    while True:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            text = _report_and_mend(text, str(error), faults)
        except RecursionError:
            raise faults.fatal("", _TOO_DEEP) from None
        except ValueError:
            raise faults.fatal("", "a number has too many digits") from None


def _report_and_mend(text: str, error: str, faults: Faults) -> str:
    """Report a syntax error. Return a text that lets the search for faults go on, or raise."""
    lines = text.split("\n")
    position = _POSITION.fullmatch(error)
    cause, number = (position[1], position[2]) if position else (error, None)
    index = int(number) - 1 if number else len(lines) - 1
    line, place = lines[index], f"line {index + 1}"
    if _CURLY_VALUE.search(line.partition("#")[0]):
        mended = re.sub("[“”„‘’]", '"', line)
        message = f'curly quotes are not TOML. Use straight ones (") in {shown(line.strip())}'
    elif len(line) < 200 and "overwrite" not in cause and (bare := _ASSIGNMENT.fullmatch(line)):
        mended = f'{bare[1]} = "{bare[2]}"'
        message = f"{bare[1]} needs its value in quotes. Write {mended}"
    elif "overwrite" in cause and _ONE_LINE_VALUE.fullmatch(line):
        mended, message = "", f"duplicate key in {shown(line.strip())}. Keep one of them"
    elif "".join(line.partition("#")[0].split()) == "[devices]":
        raise faults.fatal(place, "head each device [[devices]], with two brackets on each side")
    elif "overwrite" in cause or "twice" in cause:
        raise faults.fatal(place, f"duplicate key in {shown(line.strip())}. Keep one of them")
    else:
        raise faults.fatal(place, f"not valid TOML: {cause[:100]}. Check {shown(line.strip())}")
    faults.add(place, message)
    if len(faults) >= _MAX_SYNTAX_FAULTS or len(text) > _MAX_REPARSED_CHARACTERS:
        raise faults.error()
    lines[index] = mended
    return "\n".join(lines)
