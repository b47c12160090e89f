"""The one engine, against Monte Carlo and the GUM's own formulas."""

import jax
import numpy as np
import pytest
from cases import close
from scipy import stats

import shellflash_jax as sf
from shellflash_jax.analysis.series.means import mean_of
from shellflash_jax.uncertainty.propagation import SIGNAL_NOISE, Uncertain, covariance_of, propagate


def test_correlated_and_shared_inputs_against_monte_carlo():
    covariance = 1e-4 * np.array([[1.0, -1.2, 0], [-1.2, 4.0, 0], [0, 0, 0]])
    first, second, exact = Uncertain.correlated("fit", [2.0, 3.0, 1.5], covariance)
    size = Uncertain.measured("size", 5.0, 0.02)

    def results(first, second, exact, size):
        return np.array([first * size**2, exact * second / (first * size)])

    found = propagate(results, first, second, exact, size)
    rng = np.random.default_rng(0)
    drawn = results(
        *rng.multivariate_normal([2, 3, 1.5], covariance, 400_000).T, rng.normal(5, 0.02, 400_000)
    )
    np.testing.assert_allclose(covariance_of(found), np.cov(drawn), rtol=0.01)
    # The size cancels once in the product.
    assert propagate(np.multiply, *found).term("size").uncertainty == close(50 * 0.45 * 0.02 / 5, rel=1e-5)


def test_differences_and_autodiff_agree_and_a_bound_gives_a_one_sided_difference():
    def bounded(value):
        if not isinstance(value, jax.core.Tracer) and value < 0:
            raise sf.FlashError("negative")
        return 3 * value + value**2

    at_bound = Uncertain.measured("x", 0.0, 0.01)
    assert propagate(bounded, at_bound).uncertainty == close(0.03, rel=1e-4)
    assert propagate(bounded, at_bound, autodiff=True).uncertainty == close(0.03)


def test_welch_satterthwaite_as_in_the_gums_example():
    """JCGM 100:2008, G.4.1: three factors known to 0.25, 0.57 and 0.82 % from 10, 5 and 15 readings."""
    factors = [
        Uncertain.measured(name, 1.0, size, freedom)
        for name, size, freedom in zip("abc", (0.0025, 0.0057, 0.0082), (9, 4, 14), strict=True)
    ]
    budget = sf.Budget.of("diffusivity", propagate(lambda a, b, c: a * b * c, *factors))
    assert (budget.uncertainty, budget.coverage_factor) == close((0.0103, stats.t.ppf(0.975, 19.0)), rel=1e-3)
    assert sf.conductivity(budget, density=2.0, specific_heat=3.0).coverage_factor == close(
        budget.coverage_factor
    )


def repeats(values, noise):
    size = Uncertain.measured("size", 1.0, 0.001)
    return [
        propagate(np.multiply, Uncertain.measured(SIGNAL_NOISE, value, noise, 900, at), size)
        for at, value in enumerate(values)
    ]


def test_a_means_noise_averages_down_and_its_shared_input_does_not():
    mean = mean_of(repeats([10.0] * 4, 0.2), "repeatability", 0)
    assert (mean.term("repeatability").uncertainty, mean.term("size").uncertainty) == close((0.1, 0.01))


@pytest.mark.parametrize(("count", "scatter"), [(2, 1.0), (3, 5.0), (8, 5.0)])
@pytest.mark.slow
def test_a_means_interval_covers_whether_or_not_the_shots_scatter_beyond_their_noise(count, scatter):
    draws = 10 + 0.05 * scatter * np.random.default_rng(0).standard_normal((1500, count))
    intervals = np.array(
        [
            sf.Budget.of("diffusivity", mean_of(repeats(values, 0.05), "repeatability", 0)).interval
            for values in draws
        ]
    )
    covered = np.mean((intervals[:, 0] < 10) & (intervals[:, 1] > 10))
    assert 0.93 < covered < (0.975 if scatter > 1 else 1.0)


def test_one_input_may_have_two_sizes():
    """A table known to 2 %, read at two temperatures: sums keep the 2 %, and ratios lose it."""
    cold = Uncertain.measured("table", 100.0, 2.0)
    hot = Uncertain.measured("table", 150.0, 3.0)
    assert propagate(np.add, cold, hot).uncertainty == close(5.0)
    assert propagate(np.divide, hot, cold).uncertainty == close(0, abs=1e-6)


def test_the_parts_of_one_input_share_its_degrees_of_freedom():
    first, second = Uncertain.correlated("fit", [1.0, 1.0], np.eye(2), freedom=4)
    other = Uncertain.measured("other", 1.0, np.sqrt(2))
    # Half of the variance has 4 degrees of freedom, and half is known: 4 / (1/2)².
    assert propagate(np.sum, [first, second, other]).freedom == close(16)
