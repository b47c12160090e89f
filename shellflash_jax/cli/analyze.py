"""`shellflash analyze`."""

import sys
from pathlib import Path
from types import SimpleNamespace

from ..analysis.analyze import Analysis, run_analysis
from ..errors import FlashError
from ..report.records import as_csv, as_json
from ..report.saving import check_outputs, save
from ..report.terminal import as_text
from ..text import printable
from .call import Call
from .progress import shown_progress


def outputs_of(flags: SimpleNamespace) -> list[Path]:
    named = flags.report, flags.certificate, flags.xlsx, flags.csv, flags.series_csv
    return [path for path in named if path is not None]


def _fields(flags: SimpleNamespace) -> dict[str, str]:
    if (flags.title or flags.field) and not (flags.report or flags.certificate):
        raise FlashError("--title and --field are for a report; give --report or --certificate.")
    fields = {}
    for assignment in flags.field or ():
        name, equals, text = assignment.partition("=")
        if not equals or name.strip() in fields:
            raise FlashError(f"--field: {assignment!r} needs a name of its own; write it like Order=1234.")
        fields[name.strip()] = text.strip()
    return fields


def _contents(call: Call, analysis: Analysis) -> dict[Path, str | bytes]:
    """All outputs are made before any is written, so that a failure leaves no new file beside old ones."""
    flags = call.flags
    contents: dict[Path, str | bytes] = {}
    if flags.csv:
        contents[flags.csv] = as_csv(analysis)
    if flags.series_csv:
        contents[flags.series_csv] = as_csv(analysis, "series")
    if flags.report:
        from ..report.page import as_page  # Matplotlib is slow to import

        contents[flags.report] = as_page(analysis, flags.title, _fields(flags), call.as_typed)
    if flags.certificate:
        from ..report.certificate import as_certificate

        contents[flags.certificate] = as_certificate(analysis, flags.title, _fields(flags))
    if flags.xlsx:
        from ..report.spreadsheet import as_workbook

        contents[flags.xlsx] = as_workbook(analysis)
    return contents


def check_call(call: Call) -> None:
    """What can be refused before any file is read."""
    _fields(call.flags)
    check_outputs(outputs_of(call.flags), [*call.flags.paths, *call.files])


def write_outputs(call: Call, analysis: Analysis) -> None:
    for path, content in _contents(call, analysis).items():
        save(path, content, analysis.checksums)


def print_result(call: Call, analysis: Analysis) -> int:
    """Returns the exit code."""
    flags = call.flags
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


def run(call: Call) -> int:
    check_call(call)
    with shown_progress(call.workers.map) as each:
        analysis = run_analysis(
            call.flags.paths,
            call.settings,
            call.files,
            each=each,
            inspect=lambda inputs: check_outputs(outputs_of(call.flags), inputs),
        )
    write_outputs(call, analysis)
    return print_result(call, analysis)
