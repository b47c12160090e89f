from pathlib import Path

import numpy as np
import pytest
from cases import DATA, close, command, table

import shellflash_jax as sf
from shellflash_jax.readers.units import quantity

RIGS = DATA / "rigs"
TIMES, SIGNAL = np.loadtxt(RIGS / "folder_with_readme" / "shot_1.csv", delimiter=",", skiprows=1).T
SETUP, PULSE = "--thickness 2mm --pulse rectangular:1ms", sf.RectangularPulse(1e-3)


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        *((text, "frequency", 50) for text in ("50cycle/s", "3000rpm", "50hz", "0.05kHz")),
        *(
            (text, "specific heat", 500)
            for text in ("0.5J/(g°C)", "500J/kg-K", "500 J/kg.K", "0.5 kJ/(kg ℃)")
        ),
        *((text, "conductivity", 237) for text in ("237W/mK", "2.37 W/cmK", "237W/(m·K)", "237W/m/°C")),
        # ISO's Btu is 1055.056 J.
        *(
            (text, "specific heat", 105.5056 / 0.45359237 * 1.8)
            for text in ("0.1Btu/lb/degF", "0.1 Btu/(lb °F)")
        ),
        *((text, "expansion", 18e-6) for text in ("1e-5/degF", "10ppm/°F", "18e-6/C")),
        ("2.4MJ/m3K", "volumetric heat capacity", 2.4e6),
        ("9mm2 degF/W", "contact resistance", 5e-6),
        ("7Kg/m3", "density", 7),
        ("80mil", "length", 2.032e-3),
    ],
)
def test_units_as_people_type_them(text, kind, value):
    assert quantity(text, kind, "flag") == close(value)


def test_temperatures_as_people_type_them_and_an_outputs_permissions():
    name = table("a.csv", "time_s,V", TIMES, SIGNAL)
    assert "thousands" in command(f"analyze {name} {SETUP} --temperature 1,000C").stderr
    Path("out.csv").touch(0o600)
    assert command(f"analyze {name} {SETUP} --temperature 25℃ --csv out.csv").exit_code == 0
    assert ",298.15," in Path("out.csv").read_text() and Path("out.csv").stat().st_mode & 0o777 == 0o600
