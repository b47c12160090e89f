"""The one list of effects. Each is in the file that has its name."""

from .anisotropy import Anisotropy
from .base import AbstractEffect
from .coupling import Coupling
from .curvature import Curvature
from .drift import Drift
from .highpass_time import HighPass
from .inclusion_share import TwoTemperatures
from .penetration import Penetration
from .radiation import Radiation
from .rear_biot import RearLoss
from .response_time import Lag
from .rim import Rim
from .shift import Shift
from .slow_share import SlowPath
from .spot_error import SpotError
from .unevenness import Unevenness
from .view_error import ViewError

# Each at its neutral values. Effects act on the signal in this order.
EFFECTS: tuple[AbstractEffect, ...] = (
    Shift(),
    Lag(),
    SlowPath(),
    HighPass(),
    Curvature(),
    Coupling(),
    Rim(),
    Drift(),
    Unevenness(),
    Penetration(),
    Radiation(),
    TwoTemperatures(),
    SpotError(),
    ViewError(),
    RearLoss(),
    Anisotropy(),
)
