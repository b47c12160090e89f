import numpy as np
import pytest
from cases import ALPHA, PULSE, SHAPES, SLAB, TIMES, TWO, close, paper_model

import shellflash_jax as sf

CLEAN = sf.Thermogram(TIMES, np.asarray(sf.simulate(paper_model("slab", "outward"), TIMES)))
AMPLITUDE = float(paper_model("slab", "outward").amplitude)


def test_the_slabs_published_scatters():
    for options, percent in (({"amplitude": AMPLITUDE}, 0.61), ({}, 1.07)):
        predicted = sf.budget(sf.integral_estimate, CLEAN, SLAB, PULSE, noise=0.02, **options).uncertainty
        assert 100 * predicted / ALPHA == close(percent, rel=0.03)
    bound = sf.cramer_rao_bound(paper_model("slab", "outward"), TIMES, 0.02, free=TWO)
    assert 100 * bound / ALPHA == close(0.268, abs=1e-3)


@pytest.mark.parametrize(("direction", "order"), [("outward", [0, 1, 2]), ("inward", [2, 1, 0])])
def test_the_papers_ranking_of_geometries(direction, order):
    predicted = []
    for model in (paper_model(shape, direction) for shape in SHAPES):
        curve = sf.Thermogram(TIMES, sf.simulate(model, TIMES))
        predicted.append(
            sf.integral_estimate(
                curve, model.geometry, PULSE, amplitude=model.amplitude, noise=0.02
            ).uncertainty
        )
    assert np.argsort(predicted).tolist() == order


def test_bound_is_infinite_for_parameters_that_no_curve_separates():
    assert (
        sf.cramer_rao_bound(paper_model("slab", "outward"), TIMES, 0.02, free=("diffusivity", "thickness"))
        == np.inf
    )
