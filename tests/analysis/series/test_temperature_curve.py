import json
from pathlib import Path

import numpy as np
import pytest
from cases import SLAB
from instrument_shots import heated

import shellflash_jax as sf


@pytest.mark.parametrize("form", ["inverse", pytest.param("polynomial:3", marks=pytest.mark.slow)])
def test_a_curve_by_temperature_keeps_shared_terms_shared(form):
    kelvin = np.linspace(400, 1100, 12)
    truth = 1 / (5e4 + 60 * kelvin)
    shots = [
        heated(2e-3, 4e6, temperature=own, diffusivity=alpha, seed=int(own))
        for own, alpha in zip(kelvin, truth, strict=True)
    ]
    analysis = sf.analyze(shots, curve=form, inputs={"thickness": 1e-5}, effects="none")
    values, deviations = analysis.curves[0].at(kelvin)
    np.testing.assert_allclose(values, truth, rtol=3e-3)
    np.testing.assert_allclose(deviations / values, 0.01, rtol=0.02)
    sf.write_json(analysis, "results.json")
    sf.write_report(analysis, "report.html")
    coefficients = json.loads(Path("results.json").read_text())["curves"][0]["coefficients"]
    assert f"{coefficients[1]:.8g}" in Path("report.html").read_text("utf-8")
    assert sf.analyze(shots[:1], curve=form, geometry=SLAB).warnings[0].code == "no_curve"
