import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, TWO, close, shot

import shellflash_jax as sf


def test_compare_prints_every_estimator():
    table = sf.compare(shot(biot=0.1, noise=0.005), SLAB, PULSE)
    assert [name for name, estimate in table.items() if not estimate.ok] == ["integral", "half_rise"]
    assert all(abs(one.diffusivity - ALPHA) < 4 * one.uncertainty for one in table.values() if one.ok)
    assert all(name in str(table) and f"<td>{name}</td>" in table._repr_html_() for name in table)


def papers_formula(curve, geometry, pulse):
    lag = jnp.trapezoid(1 - curve.signal, curve.times) - pulse.centroid
    return geometry.thickness**2 / (6 * lag)


@pytest.mark.slow
def test_an_estimator_that_returns_a_number_gets_its_uncertainty_by_its_jacobian():
    def in_numpy(curve, geometry, pulse):
        return float(papers_formula(curve, geometry, pulse))

    curve = shot(noise=0.01)
    found = sf.compare(curve, SLAB, PULSE, noise=0.01, estimators={"mine": papers_formula, "numpy": in_numpy})
    mine = found["mine"]
    of_lag = 0.01 * 1e-4 * np.sqrt(999.5)
    assert mine.uncertainty == close(mine.value**2 * 6 / 4e-6 * of_lag)
    assert (found["numpy"].value, np.isnan(found["numpy"].uncertainty)) == (close(mine.value), True)
    assert "mine" in str(found)
    assert sf.budget(papers_formula, curve, SLAB, PULSE, noise=0.01).uncertainty == close(mine.uncertainty)
    traced, in_turn = (
        sf.monte_carlo(one, curve, SLAB, PULSE, noise=0.01, draws=300) for one in (papers_formula, in_numpy)
    )
    assert in_turn.values == close(traced.values)
    assert traced.scatter == close(mine.uncertainty, rel=0.15)
    with pytest.raises(sf.FlashError, match="built-in"):
        sf.compare(curve, SLAB, PULSE, estimators={"fit": papers_formula})


def test_monte_carlo_takes_the_weighing():
    drawn = sf.monte_carlo(sf.weigh_effects, shot(), SLAB, PULSE, noise=0.01, draws=3)
    assert drawn.values == close([ALPHA] * 3, rel=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_study_of_a_batch():
    model = sf.FlashModel(SLAB, PULSE, ALPHA, biot=0.1)
    noise = np.random.default_rng(0).normal(0, 0.01, (150, len(TIMES)))
    batch = sf.Thermogram(TIMES, np.asarray(sf.simulate(model, TIMES))[None] + noise)
    study = sf.compare(batch, SLAB, PULSE, truth=ALPHA)
    rows = pd.DataFrame(study.columns()).set_index("estimator")
    errors = study["transform"].value - ALPHA
    assert rows.loc["transform", ["bias", "scatter"]].tolist() == close([errors.mean(), errors.std(ddof=1)])
    assert study.bound == close(sf.cramer_rao_bound(model, TIMES, 0.01), rel=0.03)
    assert rows.loc["fit", "scatter_over_bound"] == close(1, abs=0.15)
    assert 0.9 < rows.loc["fit", "covered"] < 0.99
    assert rows.loc["half_rise", "covered"] < 0.1 < rows.loc["half_rise", "bias"] / ALPHA * 10
    assert "Over the bound" in str(study)
    assert "Bias" in sf.plot_comparison(study).get_xlabel()


class Echo(sf.AbstractEffect):
    echo: jnp.ndarray = sf.AbstractEffect.parameter()

    def distort(self, rise, times, model):
        return rise(times) + self.echo * rise(times - 0.01)


def test_a_window_a_mask_and_effects_reach_every_estimator():
    curve = shot(noise=0.002, effects=[Echo(0.2)])
    mask = np.arange(len(TIMES)) % 50 != 25
    spoiled = sf.Thermogram(TIMES, np.where(mask & (TIMES <= 0.09), curve.signal, 50.0))

    def highest(curve, geometry, pulse):
        return ALPHA * curve.signal[-100:].mean() / 1.2

    options = {"window": (0, 0.09), "mask": mask, "effects": [Echo(0.2)], "estimators": {"mine": highest}}
    table = dict(sf.compare(spoiled, SLAB, PULSE, **options))
    assert table.pop("integral").status == sf.Status.NOT_APPLICABLE
    assert table.pop("one_step").status == sf.Status.MISFIT  # its start knows nothing of an echo
    assert [one.value for one in table.values()] == close([ALPHA] * 6, rel=0.02)


def test_each_error_counts_against_its_own_truth():
    truths = np.geomspace(ALPHA / 30, ALPHA, 60)
    times = np.outer(ALPHA / truths, TIMES)
    noises = np.random.default_rng(0).normal(0, 0.01, times.shape)
    # With an instant pulse all these curves are one, on clocks that differ.
    signals = shot(pulse=sf.InstantPulse(), biot=0.1).signal + noises
    study = sf.compare(sf.Thermogram(times, signals), SLAB, sf.InstantPulse(), truth=truths)
    scatter = np.std(study["fit"].value / truths, ddof=1)
    model = sf.FlashModel(SLAB, sf.InstantPulse(), ALPHA, biot=0.1)
    bound = sf.cramer_rao_bound(model, TIMES, 0.01) / ALPHA
    assert study.columns()["relative_scatter"][0] == close(scatter)
    assert study.columns()["scatter_over_bound"][0] == close(scatter / bound, rel=0.03)
    assert f"{100 * scatter:.2f} %" in next(
        line for line in str(study).splitlines() if line.startswith("fit")
    )
    (bars,) = sf.plot_comparison(study).containers[0].lines[2]
    assert np.ptp(bars.get_segments()[0][:, 0]) == close(200 * scatter)


def test_a_known_loss_narrows_every_method_that_can_use_it():
    curve = shot(biot=0.1, noise=0.005)
    unknown, known = sf.compare(curve, SLAB, PULSE), dict(sf.compare(curve, SLAB, PULSE, biot=0.1))
    assert known.pop("integral").status == sf.Status.COOLING
    assert known["fit"].value == close(sf.fit(curve, SLAB, PULSE, free=(*TWO, "offset"), biot=0.1).value)
    assert all(one.ok and abs(one.value - ALPHA) < 3 * one.uncertainty for one in known.values())
    assert all(known[name].uncertainty < unknown[name].uncertainty for name in known if unknown[name].ok)
    assert not sf.compare(curve, SLAB, PULSE, biot=0.2)["transform"].ok
