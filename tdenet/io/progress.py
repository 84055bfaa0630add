"""Progress on standard error. It shows on a terminal only, and leaves nothing behind."""

from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

_T = TypeVar("_T")


def progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    )


def track(items: Iterable[_T], title: str, total: int | None = None) -> Iterable[_T]:
    """Yield `items` under a bar."""
    with progress_bar() as bar:
        yield from bar.track(items, total, description=escape(title))
