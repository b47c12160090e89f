"""An analysis as plain text."""

from ..analysis.analyze import Analysis
from ..analysis.attention import needs_attention, repairs, serious
from ..analysis.shots.result import ShotResult
from ..analysis.tables import budgets_of, effects_table, headline
from ..text import printable

# A budget's terms are named down to this share of the variance.
_MAIN_TERM = 0.03
_MOST_NAMES = 6


def _one_shot(analysis: Analysis, result: ShotResult) -> str:
    lines = [f"{result.name}: {result.status}"]
    for budget in budgets_of(result):
        value = abs(float(budget.value))
        total = float(budget.uncertainty)
        main = [term for term in budget.terms if term.contribution**2 >= _MAIN_TERM * total**2]
        lines += [
            headline(budget),
            "  from "
            + ", ".join(f"{term.name} {100 * term.contribution / (value or 1):.2g} %" for term in main),
        ]
    lines += [f"{code}: {message}" for code, message in serious(result)]
    lines += [f"Routine: {handled.replace(' in 1', '')}."] if (handled := repairs([result])) else []
    return "\n".join(map(printable, lines))


def _details(analysis: Analysis, result: ShotResult) -> list[str]:
    assert result.fit is not None
    model = result.fit.model
    setup = (
        f"{result.name}: {type(model.geometry).__name__}, "
        f"{1e3 * float(model.geometry.thickness):.6g} mm thick; "
        f"{type(model.pulse).__name__}, "
        f"centroid {1e3 * float(model.pulse.centroid):.4g} ms"
    )
    shown = [str(table) for table in (result.fit, result.estimates, *budgets_of(result))]
    warnings = "\n".join(printable(f"{result.name}: {code}: {message}") for code, message in result.warnings)
    return [
        printable(setup),
        *shown,
        effects_table(result).text() * bool(result.effects),
        warnings,
    ]


def _several_shots(analysis: Analysis) -> list[str]:
    lines = []
    for status, code, names, message in needs_attention(analysis.shots, analysis.series):
        if status == "failed":  # those go to standard error
            continue
        more = f" and {len(names) - _MOST_NAMES} more" if names[_MOST_NAMES:] else ""
        lines.append(printable(f"{code} ({', '.join(names[:_MOST_NAMES])}{more}): {message}"))
    routine = repairs(analysis.shots)
    return [
        str(analysis),
        *map(str, analysis.curves),
        "\n".join(lines),
        f"Shots with routine repairs: {routine}." * bool(routine),
    ]


def as_text(analysis: Analysis, details: bool = False) -> str:
    """With `details`, every shot also gets its fit, comparison, budget, effects and all its warnings."""
    blocks = [analysis._readings.text()] if analysis._readings else []
    for result in analysis.shots:
        if details and result.fit is not None:
            blocks += _details(analysis, result)
        if result.ranking:
            blocks.append(f"{printable(result.name)}: {result.ranking}")
    blocks += (
        [_one_shot(analysis, analysis.shots[0])] if len(analysis.shots) == 1 else _several_shots(analysis)
    )
    blocks += [printable(f"{code}: {message}") for code, message in analysis.warnings]
    return "\n\n".join(filter(None, blocks))
