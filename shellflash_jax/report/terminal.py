"""An analysis as plain text."""

from ..analysis.analyze import Analysis
from ..analysis.shot_result import ShotResult, own_warnings
from ..text import printable

_FEW_SHOTS = 3


def _warnings(result: ShotResult, details: bool) -> str:
    shown = result.warnings if details else own_warnings(result)
    return "\n".join(printable(f"{result.name}: {code}: {message}") for code, message in shown)


def _details(result: ShotResult) -> list[str]:
    assert result.fit is not None
    model = result.fit.model
    setup = (
        f"{printable(result.name)}: {type(model.geometry).__name__}, "
        f"{1e3 * float(model.geometry.thickness):.6g} mm thick; "
        f"{type(model.pulse).__name__}, centroid {1e3 * float(model.pulse.centroid):.4g} ms"
    )
    shown = (result.fit, result.estimates, result.budget, result.conductivity)
    return [setup, *(str(table) for table in shown if table is not None)]


def as_text(analysis: Analysis, details: bool = False) -> str:
    """A few shots, or any number with `details`, get their comparison and budget. Others, their doubts."""
    details = details or len(analysis.shots) <= _FEW_SHOTS
    blocks = []
    for result in analysis.shots:
        if details and result.fit is not None:
            blocks += _details(result)
        if result.ranking:
            blocks.append(f"{printable(result.name)}: {result.ranking}")
        if result.fit is not None and (details or result.status == "suspect"):
            blocks.append(_warnings(result, details))
    if any(code == "no_pulse" for result in analysis.shots for code, _ in result.warnings) and not details:
        blocks.append("no_pulse: The pulse is not known and was taken as instant; give --pulse.")
    blocks += [printable(f"{code}: {message}") for code, message in analysis.warnings]
    return "\n\n".join(filter(None, [*blocks, str(analysis)]))
