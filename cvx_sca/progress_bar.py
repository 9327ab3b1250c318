"""The one progress bar, for a terminal and for a notebook."""

import html
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

Show = Callable[[str, float, float], None]
"""show(words, done, total) says what is under way, and how far the work has got."""
REDRAW_SECONDS = 0.1


def unseen(words: str, done: float, total: float) -> None:
    """The `Show` of a call without a bar."""


@contextmanager
def progress_bar(wanted: bool = True) -> Iterator[Show]:
    """A bar that is gone at the end. Outside a notebook it goes to standard error, if that is a terminal."""
    console = Console(stderr=True) if wanted else None
    if console is None or not (console.is_jupyter or console.is_terminal):
        yield unseen
        return
    with _in_notebook() if console.is_jupyter else _in_terminal(console) as show:
        yield show


@contextmanager
def _in_terminal(console: Console) -> Iterator[Show]:
    text = TextColumn("{task.description}", markup=False)
    columns = BarColumn(), TimeElapsedColumn(), TimeRemainingColumn(), text
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)
        # The bar stops just short of full, or its clock would stop too.
        yield lambda words, done, total: bar.update(
            task, description=words, completed=done, total=total + 1e-9
        )


@contextmanager
def _in_notebook() -> Iterator[Show]:
    """Plain HTML, which needs no widgets."""
    from IPython.display import DisplayHandle

    output, began, due = DisplayHandle(), monotonic(), 0.0

    def show(words: str, done: float, total: float) -> None:
        nonlocal due
        if (seconds := monotonic() - began) >= due:
            bar = f'<progress value="{done}" max="{total}"></progress> {seconds:.0f} s, {html.escape(words)}'
            output.update({"text/html": bar, "text/plain": words}, raw=True)
            due = seconds + REDRAW_SECONDS

    output.display({"text/html": "<progress></progress> starting", "text/plain": "starting"}, raw=True)
    try:
        yield show
    finally:
        output.update({"text/plain": ""}, raw=True)
