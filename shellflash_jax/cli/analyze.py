"""`shellflash analyze`."""

import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

from ..analysis.analyze import Analysis, run_analysis
from ..errors import FlashError
from ..report.records import as_csv, as_json
from ..report.saving import check_outputs, save
from ..report.terminal import as_text
from ..text import printable
from .call import Call
from .progress import progress_bar


def _analysis(call: Call, outputs: list[Path | None]) -> Analysis:
    paths = call.flags.paths
    with progress_bar(keep=False) as bar:

        def each(work: Callable, items: list) -> list:
            task = bar.add_task("Series" if bar.tasks else "Shots", total=len(items))
            return call.workers.map(work, items, lambda: bar.advance(task))

        return run_analysis(
            paths, call.settings, call.files, each=each, inspect=lambda inputs: check_outputs(outputs, inputs)
        )


def _fields(flags: SimpleNamespace) -> dict[str, str]:
    if (flags.title or flags.field) and not flags.report:
        raise FlashError("--title and --field are for a report; give --report.")
    fields = {}
    for assignment in flags.field or ():
        name, equals, text = assignment.partition("=")
        if not equals or name.strip() in fields:
            raise FlashError(f"--field: {assignment!r} needs a name of its own; write it like Order=1234.")
        fields[name.strip()] = text.strip()
    return fields


def _contents(call: Call, analysis: Analysis, fields: dict[str, str]) -> dict[Path, str | bytes]:
    """All outputs are made before any is written, so that a failure leaves no new file beside old ones."""
    flags = call.flags
    contents: dict[Path, str | bytes] = {}
    if flags.csv:
        contents[flags.csv] = as_csv(analysis)
    if flags.series_csv:
        contents[flags.series_csv] = as_csv(analysis, "series")
    if flags.report:
        from ..report.page import as_page  # Matplotlib is slow to import

        contents[flags.report] = as_page(analysis, flags.title, fields, call.as_typed)
    if flags.xlsx:
        from ..report.spreadsheet import as_workbook

        contents[flags.xlsx] = as_workbook(analysis)
    return contents


def run(call: Call) -> int:
    flags = call.flags
    outputs = [flags.report, flags.xlsx, flags.csv, flags.series_csv]
    fields = _fields(flags)
    check_outputs(outputs, [*flags.paths, *call.files])
    analysis = _analysis(call, outputs)
    for path, content in _contents(call, analysis, fields).items():
        save(path, content, analysis.checksums)

    failed = [result for result in analysis.shots if result.status == "failed"]
    if flags.json:
        print(as_json(analysis), end="")
    elif len(failed) < len(analysis.shots):
        print(as_text(analysis, flags.details))
    for result in failed:
        reason = result.warnings[-1].message
        if result.name not in reason:
            reason = f"{result.name}: {reason}"
        print(printable(f"shellflash: {reason}"), file=sys.stderr)
    if not any(path.exists() for path in flags.paths):
        return 2
    return 1 if failed else 0
