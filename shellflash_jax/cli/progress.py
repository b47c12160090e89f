"""A progress bar on standard error, where that is a terminal."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn


def progress_bar(*, keep: bool) -> Progress:
    """With `keep`, its last state stays on the screen, or in a log."""
    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    return Progress(*columns, console=console, transient=not keep, disable=not (keep or console.is_terminal))


@contextlib.contextmanager
def shown_progress(share_out: Callable, is_quiet: bool = False) -> Iterator[Callable[[Callable, list], list]]:
    """A map for an analysis, which first goes through its shots and then through their series.

    `share_out` is called as `Workers.map` is.
    """
    bar = progress_bar(keep=False)

    def each(work: Callable, items: list) -> list:
        task = bar.add_task("Series" if bar.tasks else "Shots", total=len(items))
        return share_out(work, items, lambda *_: bar.advance(task))

    with contextlib.nullcontext() if is_quiet else bar:
        yield each
