"""Warnings and errors, on standard error."""


def print_warning(message: str) -> None:
    _print_aside(f"warning: {message}", "yellow")


def print_error(message: str) -> None:
    _print_aside(f"error: {message}", "red")


def _print_aside(text: str, colour: str) -> None:
    # An agent seldom comes here, and is 2 MB smaller without Rich.
    from fedjoule._console import stderr

    stderr.print(text, style=colour, soft_wrap=True)
