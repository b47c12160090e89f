import numpy as np
import pint
import pytest
from cases import ALPHA, PULSE, SHAPES, SLAB, close, paper_model, shot

import shellflash_jax as sf


@pytest.mark.parametrize(("dimension", "shape"), list(enumerate(SHAPES, 1)))
def test_amplitude_from_the_material(dimension, shape):
    for direction, heated in (("outward", 1e-3), ("inward", 3e-3)):
        expected = (
            dimension * heated ** (dimension - 1) * 7000 / (2700 * 896 * (3e-3**dimension - 1e-3**dimension))
        )
        model = paper_model(shape, direction)
        assert (model.amplitude, model.diffusivity) == close((expected, ALPHA), rel=1e-12)


def layer(**changes):
    return sf.Layer(1e-3, volumetric_heat_capacity=2e6, **changes)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: sf.Slab(-2e-3), "thickness"),
        (lambda: sf.Slab(np.nan), "thickness"),
        (lambda: sf.Slab("2mm"), "SI units"),
        (lambda: sf.SphericalShell(3e-3, 1e-3), "outer radius must exceed"),
        (lambda: sf.CylindricalShell(0, 1e-3), "inward"),
        (lambda: sf.CylindricalShell(1e-3, 2e-3, "up"), "direction"),
        (lambda: sf.Disc(1e-3, 1e-2, spot=2e-2), "spot is wider"),
        (lambda: sf.Disc(1e-5, 2e-2, spot=2e-3, view=2e-3), "radial_modes"),
        (lambda: sf.Disc(1e-3, 2e-2, spot=(8e-3, 6e-3)), "inner and then its outer"),
        (lambda: sf.Slab(1e-3, face="side"), "face"),
        (lambda: sf.FlashModel(SLAB, PULSE, ALPHA, anisotropy=2), "disc"),
        (lambda: sf.RectangularPulse(0), "width"),
        (lambda: sf.TrapezoidalPulse(1e-3, 6e-4), "ramps"),
        (lambda: sf.MeasuredPulse([0, 2, 1], [0, 1, 0]), "increase"),
        (lambda: sf.MeasuredPulse([0, 1, 2], [0, -1, 0]), "no energy"),
        (lambda: sf.FlashModel(SLAB, PULSE, ALPHA, biot=-0.1), "biot"),
        (lambda: sf.FlashModel(SLAB, PULSE), "diffusivity"),
        (lambda: sf.FlashModel(PULSE, SLAB, ALPHA), "geometry"),
        (lambda: sf.LayeredWall([layer(), layer()]), "one unknown"),
        (lambda: sf.LayeredWall([layer(contact_resistance=1e-5)]), "last layer"),
        (lambda: sf.FlashModel(SLAB, sf.InstantPulse(), ALPHA, nonlinear=sf.Nonlinearity(300)), "instant"),
        (lambda: sf.Thermogram(np.arange(5), np.arange(6)), "shape"),
        (
            lambda: sf.Thermogram(np.broadcast_to(0.0, 10**8), np.broadcast_to(0.0, 10**8)),
            "20,000,000 samples",
        ),
        (lambda: sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA), [0, 2, 1]), "increase"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(sf.FlashError, match=cause):
        build()


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (
            lambda: sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA), np.arange(5).astype("m8[ms]")),
            "timedelta64",
        ),
        (lambda: sf.Thermogram(np.arange(5).astype("m8[ms]"), np.zeros(5)), "timedelta64"),
        (lambda: sf.Slab(pint.Quantity(2, "mm")), "to_base_units"),
        (lambda: sf.Thermogram(pint.Quantity(np.arange(5), "ms"), np.zeros(5)), "to_base_units"),
        (lambda: sf.Thermogram(np.arange(50.0), np.zeros((50, 3))), r"signal\.T"),
        (lambda: sf.FlashModel(SLAB, PULSE, ALPHA, biot=(0.1, 0.2)), "rear_biot"),
        (lambda: sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA, biot=[0.1, 0.2]), [0.01]), "rear_biot"),
        (lambda: sf.fit(shot(), SLAB, PULSE, biot=np.array([0.1, 0.2])), "rear_biot"),
    ],
)
def test_a_near_miss_is_told_the_cure(call, cure):
    with pytest.raises(sf.FlashError, match=cure):
        call()
