"""The page's own files and the chart library's, and the policy that lets in nothing else."""

import base64
import hashlib
import html
import re
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from string import Template

from fedjoule import FedjouleError

_STATIC = Path(__file__).with_name("static")
# Only main.js calls a view, so the order within each folder is free.
_SCRIPTS = ("base/*.js", "views/*.js", "main.js")


@cache
def script() -> str:
    paths = (path for pattern in _SCRIPTS for path in sorted(_STATIC.glob(pattern)))
    return '"use strict";\n' + "".join(path.read_text(encoding="utf-8") for path in paths)


@cache
def style() -> str:
    return _static("page.css")


def chart_library() -> str:
    """plotly.js, from the plotly package, which is found but never imported."""
    spec = find_spec("plotly")
    path = spec and spec.origin and Path(spec.origin).with_name("package_data") / "plotly.min.js"
    if not path or not path.is_file():
        raise FedjouleError("the charts need plotly.js. Install it with `pip install plotly`.")
    return path.read_text(encoding="utf-8")


def document(title: str, head: str, tail: str, library: str) -> str:
    """`head` and `tail` are markup of our own, which brings in the style and the scripts.

    `library` is the text of the chart library, which is among those.
    """
    # plotly.js adds the style sheet of its maps, which the policy would refuse, unless an element
    # already has that sheet's id. We draw no maps.
    sheet_ids = set(re.findall(r'document\.getElementById\("([0-9a-f]{64})"\)', library))
    sheets = "".join(f'<template id="{id}"></template>' for id in sorted(sheet_ids))
    page = Template(_static("page.html"))
    return page.substitute(title=html.escape(title), head=head, sheets=sheets, tail=tail)


def security_policy(scripts: Iterable[str], styles: Iterable[str], *more: str) -> str:
    # plotly.js adds an empty style element, and fills it through the CSS object model.
    return "; ".join(
        [
            "default-src 'none'",
            f"script-src {' '.join(scripts)}",
            f"style-src {' '.join(styles)} {source_hash('')}",
            "img-src data:",
            "base-uri 'none'",
            "form-action 'none'",
            *more,
        ]
    )


def source_hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _static(name: str) -> str:
    return (_STATIC / name).read_text(encoding="utf-8")
