"""The paper's cases and the exact reference curves."""

import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import shellflash_jax as sf
from shellflash_jax.cli.app import app

DATA = Path(__file__).parent / "data"
# PULsE's sample data, which are not distributed with this project.
MEASURED = Path(os.environ.get("SHELLFLASH_MEASURED", Path(__file__).parents[2] / "shared" / "measured"))
needs_measured = pytest.mark.skipif(not MEASURED.is_dir(), reason="the measured shots are not distributed")

ALPHA = 222 / (2700 * 896)
TIMES = np.linspace(0, 0.1, 1001)
SLAB = sf.Slab(2e-3)
TWO = ("diffusivity", "amplitude")
FOUR = (*TWO, "biot", "offset")
PULSE = sf.ExponentialPulse(1e-3)
CASES = json.loads((DATA / "reference" / "cases.json").read_text())
FURTHER = json.loads((DATA / "reference" / "further" / "cases.json").read_text())
SHAPES = ("slab", "cylinder", "sphere")
DIRECTIONS = ("outward", "inward")


def shell(shape, direction="outward", inner=1e-3, thickness=2e-3):
    if shape == "slab":
        return sf.Slab(thickness)
    kind = sf.CylindricalShell if shape == "cylinder" else sf.SphericalShell
    return kind(inner, inner + thickness, direction)


def paper_model(shape, direction):
    material = {"conductivity": 222, "density": 2700, "specific_heat": 896, "energy_density": 7000}
    return sf.FlashModel.from_material(shell(shape, direction), PULSE, **material)


def layered(case, direction="outward", unknown=(1, "diffusivity")):
    """The case's wall with one property left open, and that property's true value."""
    specs = [dict(layer) for layer in case["layers"]]
    specs[0]["contact_resistance"] = case["contact_resistance"]
    truth = specs[unknown[0]][unknown[1]]
    specs[unknown[0]][unknown[1]] = None
    layers = [sf.Layer(**spec) for spec in specs]
    return sf.LayeredWall(
        layers, shape=case["shape"], inner_radius=case["inner_radius"], direction=direction
    ), truth


def reference(name, direction="outward"):
    """The model and the exact curve of a reference case."""
    case = CASES[name]
    diffusivity = case.get("diffusivity")
    if "layers" in case:
        geometry, diffusivity = layered(case, direction)
    elif case["shape"] == "disc":
        geometry = sf.Disc(case["thickness"], case["diameter"], spot=case["spot"], view=case["view"])
    else:
        geometry = shell(case["shape"], direction, case.get("inner_radius"), case["thickness"])
    pulses = {"exponential": sf.ExponentialPulse, "rectangular": sf.RectangularPulse}
    pulse = pulses[case["pulse"]](case["pulse_time"]) if case["pulse"] in pulses else sf.InstantPulse()
    model = sf.FlashModel(geometry, pulse, diffusivity, biot=case["biot"], coupling=case.get("coupling"))
    times, rise = np.loadtxt(DATA / "reference" / f"{name}.csv", delimiter=",", skiprows=1).T
    return model, sf.Thermogram(times, rise)


def curve_of(name):
    return sf.Thermogram(
        *np.loadtxt(DATA / "reference" / "further" / f"{name}.csv", delimiter=",", skiprows=1).T
    )


def shot(geometry=SLAB, pulse=PULSE, diffusivity=ALPHA, *, times=TIMES, noise=0.0, seed=0, **parameters):
    """A simulated curve with white noise."""
    clean = np.asarray(sf.simulate(sf.FlashModel(geometry, pulse, diffusivity, **parameters), times))
    return sf.Thermogram(times, clean + noise * np.random.default_rng(seed).standard_normal(len(times)))


def slow(*values):
    """Further cases of a test whose first ones are quick."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def close(expected, rel=None, abs=None):
    """`pytest.approx` for JAX arrays, without the default absolute tolerance that SI values would pass."""
    return pytest.approx(
        jax.tree.map(lambda value: np.asarray(value).tolist(), expected),
        rel=rel or (0 if abs else 1e-6),
        abs=abs or 0,
    )


EVENTS = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: EVENTS.append(name))


def compilations(call):
    EVENTS.clear()
    call()
    return sum(name.endswith("backend_compile_duration") for name in EVENTS)


def command(*parts):
    """Runs `shellflash` in this process. Text is split into words; a path is one word."""
    words = [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]
    return CliRunner().invoke(app, words, catch_exceptions=False)


def table(name, header, *columns, **options):
    np.savetxt(
        name,
        np.column_stack(columns),
        delimiter=",",
        header=header,
        comments="",
        **{"fmt": "%.10g"} | options,
    )
    return name


def codes(item):
    return [code for code, _ in item.warnings]


def write(folder, name, *lines, encoding="utf-8"):
    (folder / name).write_text("\n".join(lines) + "\n", encoding)
    return folder / name


def analysed(name, flags, noise=0.002):
    curve = curve_of(name)
    signal = (
        3
        * (
            curve.signal
            + noise * curve.signal[-1] * np.random.default_rng(0).standard_normal(len(curve.times))
        )
        + 1
    )
    np.savetxt("a.csv", np.c_[curve.times, signal], delimiter=",", header="time_s,signal", comments="")
    return json.loads(command("analyze a.csv --json --pulse exponential:0.2ms", flags).stdout)["shots"][0]


def quickly(batch, in_full=0.0):
    """The batch, once it is seen that at most this share of its curves left the quick path."""
    assert sum(batch.fallbacks.values()) <= in_full * len(batch.status)
    return batch
