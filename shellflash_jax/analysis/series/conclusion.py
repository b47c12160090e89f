"""From a group of examined shots to each one's result and their mean."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...readers.shots.shot import ASSUMED_UNIT
from ...uncertainty.propagation import MODEL, REPEATABILITY, SIGNAL_NOISE, Uncertain, propagate
from ..material.heat import UNREAD_DIFFERENCE, compared_heat, conductivity, odd_amplitudes, unread_differences
from ..screening.finding import Finding, any_suspect
from ..screening.verdicts import WIDE
from ..shots.examination import Examination
from ..shots.result import Quantities, ShotResult, shot_result
from .correction import Correction, correction_for
from .groups import is_same_temperature
from .means import SeriesPoint, mean_of
from .repeats import are_repeats, disagreement

# What these say of a shot, no averaging lessens.
_HOLD_FOR_THE_MEAN = (ASSUMED_UNIT, UNREAD_DIFFERENCE)


class Repeats(NamedTuple):
    """One sample's shots at one temperature, the names of those that `failed`, and the reference's good
    shots.
    """

    temperature: float | None
    shots: Sequence[Examination]
    failed: Sequence[str]
    references: Sequence[Examination]


class _Concluded(NamedTuple):
    examined: Examination
    correction: Correction
    quantities: Quantities
    result: ShotResult


def _too_wide(number: Uncertain) -> Iterator[Finding]:
    """The status follows the whole budget."""
    width = number.uncertainty / abs(number.value or np.nan)
    if width <= WIDE:
        return
    names = dict.fromkeys(source.name for source in number.dependences)
    largest = max(names, key=lambda name: number.term(name).uncertainty)
    # Setting all these aside would leave a mean with the shots that happen to hide their effect.
    is_useless = not width <= 2 * WIDE
    if largest == MODEL:
        message = f"The models that fit leave an uncertainty of {width:.0%}."
        yield Finding("ambiguous" if is_useless else "wide", message, suspect=is_useless)
    elif largest != SIGNAL_NOISE:
        message = f"The uncertainty is {width:.0%}, most of it from the term {largest!r}; check that input."
        yield Finding("uncertain_input", message, suspect=is_useless)


def _references_for(
    examined: Examination, references: Sequence[Examination]
) -> tuple[list[Examination], list[Finding]]:
    """Those at the shot's temperature, less any whose rise is unlike the others'."""
    tolerance = examined.settings.temperature_tolerance
    near = [
        one
        for one in references
        if is_same_temperature(one.shot.temperature, examined.shot.temperature, tolerance)
    ]
    odd = odd_amplitudes(near)
    kept = [one for one in near if one.number not in odd or one.shot.name in one.settings.accept]
    if len(kept) == len(near):
        return near, []
    message = f"Of the reference, {' and '.join(odd.values())}; left out, so check the gain and energy."
    return kept, [Finding("odd_reference", message)]


def _about_tables(shots: Sequence[Examination]) -> list[Finding]:
    notices = (
        notice for one in shots for given in one.settings.properties.values() for notice in given.notices
    )
    return [Finding(*notice) for notice in dict.fromkeys(notices)]


def _with_amplitudes_screened(shots: Sequence[Examination]) -> list[Examination]:
    """A repeat at another gain has the right α, but would pass its gain on to the specific heat."""
    odd = odd_amplitudes([one for one in shots if one.counts and one.settings.reference is not None])
    screened = list(shots)
    for place, one in enumerate(shots):
        if one.number in odd:
            message = f"{odd[one.number]}, which would go into c; give its gain and energy in --shots."
            finding = Finding("odd_amplitude", message, suspect=True)
            screened[place] = dataclasses.replace(one, findings=[*one.findings, finding])
    return screened


def _conclude_shot(
    examined: Examination, correction: Correction, references: Sequence[Examination]
) -> _Concluded:
    parameters = examined.parameters
    settings = examined.settings
    unknown = correction.unknown(parameters.unknown)
    for finding in examined.findings:
        if finding.doubt:
            unknown = propagate(np.multiply, unknown, Uncertain.measured(finding.code, 1.0, finding.doubt))
    findings = [
        *correction.findings_for(parameters.unknown.value),
        *_too_wide(unknown),
        *_about_tables([examined]),
    ]

    quantities = Quantities(unknown)
    if examined.has_in_plane:
        quantities = quantities._replace(in_plane=propagate(np.multiply, unknown, parameters.along_plane))
    if any(given is not None for given in (settings.density, settings.specific_heat, settings.reference)):
        try:
            heat = None
            if settings.reference is not None:
                paired, about_them = _references_for(examined, references)
                findings += about_them
                findings += [*unread_differences(examined, paired), *_about_tables(paired)]
                heat = compared_heat(examined, paired, correction.heat_factor)
            quantities = quantities._replace(
                specific_heat=heat, conductivity=conductivity(examined, unknown, heat)
            )
        except FlashError as error:
            findings.append(Finding("no_conductivity", str(error)))
    result = shot_result(examined, quantities, correction.outcome.weighing, findings)
    return _Concluded(
        examined,
        correction,
        quantities,
        dataclasses.replace(result, model_shares=correction.model_shares),
    )


def reference_result(examined: Examination) -> ShotResult:
    """A reference's shot on its own."""
    correction = Correction(examined.outcome, examined.about_outcome)
    quantities = Quantities(correction.unknown(examined.parameters.unknown))
    return shot_result(examined, quantities, examined.outcome.weighing, ())


def _values_and_noises(numbers: Sequence[Uncertain]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([one.value for one in numbers]), np.array(
        [one.term(SIGNAL_NOISE).uncertainty for one in numbers]
    )


def _mean(group: Repeats, members: Sequence[_Concluded], shared: Correction | None) -> SeriesPoint:
    """Of the shots that are ok. If only their correction is in doubt, they all give a mean that
    is suspect.
    """
    averaged = [one for one in members if one.result.status == "ok"] or members
    names = [one.result.name for one in averaged]
    numbers = {one.examined.number for one in averaged}
    left_out = (*(one.shot.name for one in group.shots if one.number not in numbers), *group.failed)
    if not averaged:
        return SeriesPoint(
            sample="", temperature=group.temperature, shots=(), left_out=left_out, status="failed"
        )

    first = averaged[0].examined
    columns = zip(*(one.quantities for one in averaged), strict=True)
    means = Quantities(
        *(mean_of(column, REPEATABILITY, first.number) if all(column) else None for column in columns)  # type: ignore[arg-type]
    )
    quantity = first.trial.fit.quantity
    findings = list(
        disagreement(names, *_values_and_noises([one.quantities.unknown for one in averaged]), quantity)
    )
    if shared is not None:
        plain = float(np.mean([one.examined.parameters.unknown.value for one in averaged]))
        findings = [*shared.misfit, *findings, *shared.findings_for(plain)]
    lacking = [one.result.name for one in averaged if one.quantities.conductivity is None]
    if 0 < len(lacking) < len(averaged):
        message = f"It has no conductivity, since {', '.join(lacking)} has none; see the warning there."
        findings.append(Finding("no_conductivity", message))
    of_shots = dict.fromkeys(notice for one in averaged for notice in one.result.warnings)
    findings += [Finding(*notice) for notice in of_shots if notice.code in _HOLD_FOR_THE_MEAN]
    are_shots_ok = averaged[0].result.status == "ok"
    if are_shots_ok and first.shot.name in first.settings.accept:
        findings = [finding for finding in findings if finding.code != "doubtful_correction"]
    elif not are_shots_ok and not any_suspect(findings):
        findings.append(
            Finding("suspect_shots", "All its shots are suspect; see their warnings.", suspect=True)
        )
    temperatures = [one.examined.shot.temperature for one in averaged]
    return SeriesPoint(
        sample="",
        temperature=None if group.temperature is None else float(np.mean(np.array(temperatures, float))),
        shots=tuple(names),
        left_out=left_out,
        status="suspect" if any_suspect(findings) else "ok",
        warnings=tuple(
            finding.notice for finding in sorted(findings, key=lambda finding: not finding.suspect)
        ),
        effects=shared.outcome.weighing.effects if shared else {},
        model_shares=shared.model_shares if shared else {},
        **means.budgets(quantity, 0),
    )


def conclude(group: Repeats) -> tuple[dict[int, ShotResult], SeriesPoint]:
    """Repeats decide together: each good shot's value follows the weighing of their pooled curve.

    The sample's name has no part in that, and is left to the caller.
    """
    group = group._replace(shots=_with_amplitudes_screened(group.shots))
    members = [one for one in group.shots if one.is_a_repeat]
    shared = None
    if members and are_repeats(*_values_and_noises([one.parameters.unknown for one in members])):
        shared = correction_for(members, _references_for(members[0], group.references)[0])

    concluded = {}
    member_numbers = [one.number for one in members]
    for one in group.shots:
        correction = shared
        if (
            correction is None
            or one.number not in member_numbers
            or (members[1:] and not correction.suits(one))
        ):
            paired, _ = _references_for(one, group.references)
            correction = correction_for([one], paired) or Correction.alone(one)
        concluded[one.number] = _conclude_shot(one, correction, group.references)
    point = _mean(group, [concluded[number] for number in member_numbers], shared)
    return {number: one.result for number, one in concluded.items()}, point
