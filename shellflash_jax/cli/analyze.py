"""`shellflash analyze`."""

import sys
from collections.abc import Callable
from contextlib import closing
from types import SimpleNamespace

from ..analysis.analyze import run_analysis
from ..report.records import as_json, write_csv
from ..report.saving import check_outputs
from ..report.terminal import as_text
from ..text import printable
from .parsing import ParsedFlags
from .progress import progress_bar
from .workers import Workers


def run(flags: SimpleNamespace) -> int:
    parsed = ParsedFlags(flags)
    outputs = [flags.report, flags.csv]
    check_outputs(outputs, flags.paths)
    files = sum(len(list(path.glob("*"))) if path.is_dir() else 1 for path in flags.paths)
    with progress_bar(keep=False) as bar, closing(Workers(files)) as workers:

        def each(work: Callable, items: list) -> list:
            task = bar.add_task("Series" if bar.tasks else "Shots", total=len(items))
            return workers.map(work, items, lambda: bar.advance(task))

        analysis = run_analysis(
            flags.paths,
            parsed.settings,
            parsed.files,
            each=each,
            inspect=lambda inputs: check_outputs(outputs, inputs),
        )
    if flags.csv:
        write_csv(analysis, flags.csv)
    if flags.report:
        from ..report.page import write_report  # Matplotlib is slow to import

        write_report(analysis, flags.report)
    failed = [result for result in analysis.shots if result.status == "failed"]
    if flags.json:
        print(as_json(analysis), end="")
    elif len(failed) < len(analysis.shots):
        print(as_text(analysis, flags.details))
    for result in failed:
        reason = result.warnings[-1].message
        print(
            printable(f"shellflash: {reason if result.name in reason else f'{result.name}: {reason}'}"),
            file=sys.stderr,
        )
    if not any(path.exists() for path in flags.paths):
        return 2
    return int(bool(failed))
