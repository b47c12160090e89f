"""What a check can say of a shot, and the names of the checks that can be switched off."""

from collections.abc import Iterable
from typing import NamedTuple

from ...readers.shots.shot import Notice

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
