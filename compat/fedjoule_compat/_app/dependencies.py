"""Which of the packages that an app declares are not installed."""

import re
from collections.abc import Iterable
from importlib import metadata
from importlib.util import find_spec


def missing_dependencies(requirements: Iterable[object]) -> list[str]:
    """Versions are not compared, since apps pin more tightly than they need to.

    A requirement with a marker may be meant for other machines, and is passed over.
    """
    found = (re.match(r"\s*([A-Za-z0-9][\w.-]*)[^;]*$", str(each)) for each in requirements)
    return [match[1] for match in found if match and not _is_present(match[1])]


def _is_present(name: str) -> bool:
    try:
        metadata.distribution(name)
    except metadata.PackageNotFoundError:
        # Another distribution may provide it, as xgboost-cpu does xgboost.
        return find_spec(re.sub(r"[-.]", "_", name.lower())) is not None
    return True
