"""A progress bar on standard error, where that is a terminal."""

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn


def progress_bar(*, keep: bool) -> Progress:
    """With `keep`, its last state stays on the screen, or in a log."""
    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    return Progress(*columns, console=console, transient=not keep, disable=not (keep or console.is_terminal))
