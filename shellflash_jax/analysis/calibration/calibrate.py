"""An instrument's effects, from shots of a reference or of one material at several thicknesses."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FlashError
from ...fitting.status import Status
from ...readers.setup.instrument import Instrument
from ...readers.shots.files import Failure
from ...readers.shots.repeats import COPIES
from ...readers.shots.shot import ASSUMED_UNIT, UNUSED_COLUMNS, Notice, Shot
from ...table import Table
from ...text import with_unit
from ..listed import listing_for
from ..material.properties import Given, table_path
from ..readings import readings_table
from ..screening import verdicts
from ..screening.cleaning import clean
from ..screening.long_records import averaged_down
from ..screening.trial import Trial
from ..settings import Settings
from ..sources import Entry, Source, as_sources, check_decisions, gather
from .reference import Knowledge, Screened, of_one_material, of_reference
from .search import EffectSearch, Found

# A calibration that leaves a sample like its own more uncertain than this determines nothing.
_USELESS = 0.05
# The shots prefer another value if it lowers χ², with the usual priors, by this much: three deviations.
_PREFERRED = 9.0
# These warnings of a shot go into the instrument file.
_PASSED_ON = ("no_pulse", ASSUMED_UNIT, UNUSED_COLUMNS)


def _good_trial(shot: Shot, settings: Settings) -> tuple[Trial, list[Notice]]:
    """Raises `FlashError` if the shot has a fault.

    A misfit is none, since the instrument is yet to be found.
    """
    if copy := next((one for one in shot.warnings if one.code in COPIES), None):
        raise FlashError(copy.message)
    trial, findings = clean(averaged_down(shot, settings), settings)
    for name, check in verdicts.SKIPPABLE.items():
        if name != "misfit" and settings.checks(name):
            findings += check(trial)
    faults = [finding.message for finding in findings if finding.suspect]
    if faults and shot.name not in settings.accept:
        raise FlashError(faults[0])
    if shot.name in settings.reject:
        raise FlashError("Set aside by the user.")
    said = [finding.notice for finding in findings] + list(shot.warnings)
    return trial, [Notice(code, f"{shot.name}: {message}") for code, message in said if code in _PASSED_ON]


def _screened(entries: Iterable[Entry]) -> tuple[list[Screened], list[Notice]]:
    good: list[Screened] = []
    notices = []
    for shot, settings in entries:
        if isinstance(shot, Failure):
            notices.append(Notice("left_out", f"{shot.file}: {shot.reason}"))
            continue
        try:
            trial, about_shot = _good_trial(shot, settings)
        except FlashError as error:
            notices.append(Notice("left_out", f"{shot.name}: {error}"))
            continue
        is_taken = any(one.name == shot.name for one in good)
        good.append(
            Screened(f"{shot.name} ({len(good) + 1})" if is_taken else shot.name, shot, settings, trial)
        )
        notices += about_shot
    if not good:
        raise FlashError(f"No shot is fit for a calibration. {notices[0].message}")
    return good, notices


def _disagreement(shots: Sequence[Screened], full: Found) -> Iterator[Notice]:
    if full.fit.outlier is not None and int(full.fit.status) != Status.NO_SOLUTION:
        name = shots[full.fit.outlier].name
        yield Notice(
            "shots_disagree",
            f"{name} disagrees with the other shots or the reference; check its size, or leave it out.",
        )


def _misfits(shots: Sequence[Screened], full: Found) -> Iterator[Notice]:
    for one, residuals in zip(shots, full.fit.residuals, strict=True):
        for finding in verdicts.misfit(one.trial.replace(best_residuals=np.asarray(residuals))):
            if finding.suspect and one.name not in one.settings.accept:
                raise FlashError(
                    f"No instrument explains {one.name}. {finding.message[:-1]}, and the reference's value."
                )
            yield Notice(finding.code, f"{one.name}: {finding.message}")


def _preference(search: EffectSearch, fewest: Found, knowledge: Knowledge) -> str | None:
    """A wrong reference value is otherwise explained by effects that are not there, and passed on to every
    sample.
    """
    if "diffusivity" not in knowledge.priors or not fewest.effects:
        return None
    others = {name: prior for name, prior in knowledge.priors.items() if name != "diffusivity"}
    unheld = search.fewest(search.fit(search.effects, others), others)
    stated, deviation = knowledge.priors["diffusivity"]
    if not search.preference(fewest, unheld, (stated, deviation)) > _PREFERRED:
        return None
    preferred = float(unheld.fit.value)
    if abs(preferred - stated) < _PREFERRED**0.5 * np.hypot(deviation, unheld.fit.uncertainty):
        return None
    causes = " and ".join(effect.cause for effect in fewest.effects)
    return (
        "The shots prefer another value for the reference: "
        f"{with_unit(preferred, float(unheld.fit.uncertainty), 'diffusivity')}, "
        f"which is {preferred / stated - 1:+.1%} from the stated {with_unit(stated, None, 'diffusivity')}. "
        f"That one could only be explained by {causes}; check --diffusivity and the thickness."
    )


def _digests(checksums: dict[Path, str]) -> dict[str, str]:
    """By the files' names, with the folder's where two are alike."""
    uses = Counter(path.name for path in checksums)
    return {
        path.name if uses[path.name] == 1 else f"{path.parent.name}/{path.name}": digest
        for path, digest in checksums.items()
    }


def _check_useful(full: Found) -> None:
    doubt = float(full.fit.uncertainty / full.fit.value)
    if not doubt < _USELESS:
        raise FlashError(
            f"These shots would leave a sample like them uncertain by {doubt:.0%}, and so determine nothing; "
            "measure a reference that is better known, with more signal and a record of ten half-rise times."
        )


def run_calibration(
    sources: Iterable[Source], settings: Settings, reference: Given, other_inputs: Iterable[Path] = ()
) -> tuple[Instrument, list[Path], Table]:
    """The instrument, all files that went into it, and what was read from them."""
    table = table_path(reference)
    listing = listing_for(settings)
    entries, notices, checksums = gather(
        sources, settings, [*other_inputs, *([table] if table else [])], listing
    )
    notices += listing.notices if listing else []
    check_decisions(entries, settings)
    shots, left_out = _screened(entries)
    if reference is None:
        knowledge = of_one_material(shots, settings.temperature_tolerance)
    else:
        knowledge = of_reference(reference, shots, settings)

    stated = shots[0].settings  # with what a list of shots says
    search = EffectSearch(shots, knowledge.geometries, settings.values, stated.facts)
    search.fit(search.effects, knowledge.priors)  # this finds the noise
    full = search.fit(search.effects, knowledge.priors)
    if not np.isfinite(full.fit.value):
        raise FlashError(full.fit.reason)
    fewest = search.fewest(full, knowledge.priors)

    notices += [*left_out, *knowledge.notices, *_disagreement(shots, full)]
    if preference := _preference(search, fewest, knowledge):
        if settings.checks("misfit"):
            raise FlashError(f"{preference} If both are right, give --skip misfit.")
        notices.append(Notice("reference_value", preference))
    if settings.checks("misfit"):
        notices += _misfits(shots, full)
    instrument = search.instrument(
        full,
        fewest,
        source=knowledge.source,
        warnings=tuple(notices),
        checksums=_digests(checksums),
        detector=stated.detector,
    )
    _check_useful(full)
    return instrument, list(checksums), readings_table(entries)


def calibrate(source: Source | Iterable[Source], *, diffusivity: Given = None, **settings: Any) -> Instrument:
    """Screens the shots, finds which effects the instrument has, and sets limits on the others.

    Args:
        source: Files, folders or `Shot`s.
        diffusivity: The reference's: a value (m²/s), a value and its standard uncertainty, a table's path, or
            a path and its relative standard uncertainty. Without it, the shots are of one material at several
            thicknesses.
        **settings: As for `analyze`.

    Returns:
        The calibration, for `instrument=`. It has `values`, `uncertainties`, `limits` and `covariance`.

    Raises:
        FlashError: If no shot is fit for it, if no instrument explains them, if they prefer another value for
            the reference, or if they determine nothing.

    Examples:
        >>> rig = sf.calibrate("shot.csv", thickness=2e-3, pulse=pulse, diffusivity=(91.8e-6, 0.2e-6))
        >>> len(rig.limits)  # this simulated detector has none of the five faults
        5
    """
    return run_calibration(as_sources(source), Settings(**settings), diffusivity)[0]
