"""The built-in policies and selectors. Reach them by name, through their entry points.

`ConicProblem` is a base for policies with constraints of their own.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fedjoule_plugins._solvers.reference.conic import ConicProblem

__all__ = ["ConicProblem"]


def __getattr__(name: str) -> object:
    # CVXPY takes a second to import, and every policy imports this package.
    if name == "ConicProblem":
        from fedjoule_plugins._solvers.reference.conic import ConicProblem

        return ConicProblem
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
