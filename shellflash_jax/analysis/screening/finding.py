"""What a check can say of a shot, and the names of the checks that can be switched off."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...readers.shots.shot import ASSUMED_UNIT, Notice

# The check for a sloping baseline has the name of the effect that it settles.
SLOPE_CHECK = "drift"
CHECKS = (
    "clipping",
    "flash_artefact",
    "spikes",
    SLOPE_CHECK,
    "hum",
    "saturation",
    "quantisation",
    "short_record",
    "long_pulse",
    "misfit",
)
# Disturbances below this share of the rise are left alone, however clearly a clean record shows them.
NEGLIGIBLE = 1e-3
# Faults that spoil the signal, so that no model can fit it; and findings that hold whatever the fit.
_OF_THE_SIGNAL = ("clipping", "saturation", "periodic_heating", "second_flash", "lost_samples")
_APART = ("no_pulse", "spikes", "quantisation", "no_conductivity", ASSUMED_UNIT)


class Finding(NamedTuple):
    """A warning, and what it means for the result.

    Attributes:
        code: A stable name.
        message: For people.
        suspect: Whether the result should not be trusted.
        doubt: A relative standard uncertainty that it adds to the budget.
        routine: Whether it is a repair that needs no attention.
    """

    code: str
    message: str
    suspect: bool = False
    doubt: float = 0.0
    routine: bool = False

    @property
    def notice(self) -> Notice:
        return Notice(self.code, self.message)


def any_suspect(findings: Iterable[Finding]) -> bool:
    return any(finding.suspect for finding in findings)


def root_cause_first(findings: Sequence[Finding]) -> list[Finding]:
    """Faults come first. If the signal itself is spoilt, what the fit then makes of it is left out."""
    spoilt = [one for one in findings if one.suspect and one.code in _OF_THE_SIGNAL]
    if spoilt:
        return spoilt + [one for one in findings if one not in spoilt and (one.routine or one.code in _APART)]
    return sorted(findings, key=lambda finding: not finding.suspect)
