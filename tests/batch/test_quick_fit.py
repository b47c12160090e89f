"""The quick path gives what `fit` gives, for any linear sample."""

import jax
import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, close, shot
from scipy import signal as filters

import shellflash_jax as sf

WALL = sf.LayeredWall(
    [
        sf.Layer(1e-3, diffusivity=1e-4, volumetric_heat_capacity=2e6),
        sf.Layer(1e-3, volumetric_heat_capacity=3e6),
    ]
)
FRONT = sf.Slab(2e-3, face="front")


class Echo(sf.AbstractEffect):
    echo: jax.Array = sf.AbstractEffect.parameter(lower=0.0, prior_width=0.1)

    def distort(self, rise, times, model):
        return rise(times) + self.echo * rise(times - 0.03)


def case(name, geometry=SLAB, truth=None, pulse=PULSE, is_slow=True, **options):
    return pytest.param(geometry, pulse, truth or {}, options, id=name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(
    ("geometry", "pulse", "truth", "options"),
    [
        case("front face", FRONT, {"shift": 2.3e-4}, sf.RectangularPulse(1e-3)),
        case("Huber", loss="huber", is_slow=False),
        case("Cauchy", loss="cauchy"),
        case("layers", WALL, {"shift": -3e-4}),
        case("spot", sf.Disc(2e-3, 1e-2, spot=5e-3), {"shift": 3e-4}),
        case("two temperatures", truth={"inclusion_share": 0.3, "exchange_time": 0.012}),
        case("glass", truth={"radiation": 0.3}, optical_thickness=1.0),
        case("penetration", truth={"penetration": 4e-4}),
        case("a user's effect", effects=[Echo(0.2)]),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_it_agrees_with_fit_over_a_wide_range(geometry, pulse, truth, options):
    known = {name: value for name, value in options.items() if name != "loss"}
    times = TIMES - 0.005
    factors = np.geomspace(0.6, 5, 12) if len(truth) < 2 else np.geomspace(0.8, 1.3, 12)
    signals = np.array(
        [
            shot(
                geometry,
                pulse,
                ALPHA * factor,
                times=times,
                noise=0.005,
                seed=seed,
                biot=0.05,
                **truth,
                **known,
            ).signal
            for seed, factor in enumerate(factors)
        ]
    )
    if "loss" in options:
        signals[:, 7::53] += 0.5
    options = {"free": (*FOUR, *truth), **options}
    copies = 24  # so that each curve is worth a tile of its own
    batch = sf.fit_batch(sf.Thermogram(times, np.tile(signals, (copies, 1))), geometry, pulse, **options)
    assert sum(batch.fallbacks.values()) <= 3 * copies * len(truth.keys() - {"shift"})
    for row, signal in enumerate(signals):
        one = sf.fit(sf.Thermogram(times, signal), geometry, pulse, **options)
        assert batch.status[row] == one.status
        assert abs(batch.value[row] - one.value) < 0.2 * one.uncertainty
        assert batch.uncertainty[row] == close(one.uncertainty, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [1.5e-3, 4e-3])
@pytest.mark.usefixtures("optimised")
def test_it_finds_the_better_of_two_optima(lag):
    """A detector's lag can trade places with the wall's, and the worse optimum is 40 % off."""
    curves = [
        shot(diffusivity=ALPHA * factor, amplitude=1.45, noise=0.02, seed=seed, biot=0.1, response_time=lag)
        for seed, factor in enumerate(np.geomspace(0.7, 1.4, 60))
    ]
    free = (*FOUR, "response_time")
    signals = np.tile([one.signal for one in curves], (4, 1))  # so that they are worth their tiles
    batch = sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE, free=free)
    assert sum(batch.fallbacks.values()) <= 3
    fits = [sf.fit(curve, SLAB, PULSE, free=free) for curve in curves]
    for value, one in zip(batch.value[:60], fits, strict=True):
        assert abs(value - one.value) < 0.2 * one.uncertainty
    # A curve at the very threshold of having a rival may fall on either side.
    assert np.mean(batch.status[:60] == np.array([one.status for one in fits])) > 0.95


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_holder_and_a_background_are_set_aside_and_harm_no_other():
    rng = np.random.default_rng(0)
    signals = np.array([shot(noise=0.01, seed=seed, shift=3e-4).signal for seed in range(30)])
    options = {"free": (*FOUR, "shift")}
    alone = sf.fit_batch(sf.Thermogram(TIMES, np.tile(signals, (2, 1))), SLAB, PULSE, **options)
    assert alone.fallbacks == {}
    strangers = [
        rng.normal(0, 0.01, (20, 1001)) + shape for shape in (5.0, 3 * TIMES, -np.expm1(-TIMES / 0.2))
    ]
    everything = np.vstack([signals, *strangers, np.full((2, 1001), np.nan), np.zeros((2, 1001))])
    copies = 20  # so that the strangers are worth their tables
    found = sf.fit_batch(sf.Thermogram(TIMES, np.tile(everything, (copies, 1))), SLAB, PULSE, **options)
    assert np.all(abs(found.value[:30] - alone.value[:30]) < 1e-6 * alone.uncertainty[:30])
    assert found.ok.tolist() == ([True] * 30 + [False] * 64) * copies
    assert set(found.status[30:50].tolist()) == {sf.Status.NO_RISE}
    assert sum(found.fallbacks.values()) <= 5


@pytest.mark.slow
def test_a_curve_that_is_unlike_the_others_is_not_set_aside():
    """In the others' tile, a quick curve that cools fast looks like a slow fall."""
    times = TIMES - 0.005
    cases = [(1.0, 0.05)] * 20 + [(2.6, 2.0), (5.0, 2.0), (10.0, 0.5), (0.1, 0.0)]
    curves = [
        shot(diffusivity=ALPHA * factor, times=times, noise=0.002, seed=seed, biot=biot, shift=3e-4)
        for seed, (factor, biot) in enumerate(cases)
    ]
    free = (*FOUR, "shift")
    signals = np.tile([one.signal for one in curves], (30, 1))  # so that each is worth its tiles
    batch = sf.fit_batch(sf.Thermogram(times, signals), SLAB, PULSE, free=free)
    assert batch.fallbacks == {}
    for row in range(20, 24):
        one = sf.fit(curves[row], SLAB, PULSE, free=free)
        assert batch.status[row] == one.status
        assert abs(batch.value[row] - one.value) < 0.2 * one.uncertainty


COUNT = 40
SIGMA = np.linspace(0.005, 0.03, len(TIMES))
HUM = np.sin(700 * TIMES)[:, None]
OWN_MASKS = np.arange(len(TIMES))[None] >= np.arange(COUNT)[:, None]
OPTIONS = {
    "weights": {"weights": SIGMA**-2},
    "uneven noise": {"noise": SIGMA},
    "weights by noise": {"noise": sf.Noise(SIGMA, 0.7), "weights": "noise"},
    "priors": {"priors": {"biot": (0.11, 0.002), "thickness": (2e-3, 5e-6), "offset": (0.0, 1e-3)}},
    "bounds": {"bounds": {"biot": (0.1, 0.2), "amplitude": (None, 1.005)}},
    "regressors": {"regressors": HUM},
    "own values": {"free": (*FOUR[:3], "drift"), "offset": np.linspace(-1e-3, 1e-3, COUNT)},
    "own masks": {"masks": OWN_MASKS},
    "own masks, Huber": {"masks": OWN_MASKS, "loss": "huber", "weights": SIGMA**-2},
    "thickness for α": {"free": ("thickness", *FOUR[1:]), "diffusivity": ALPHA},
}


def uneven_batch(masks=None):
    white = np.random.default_rng(0).standard_normal((COUNT, len(TIMES)))
    noise = SIGMA[None] * filters.lfilter([0.51**0.5], [1, -0.7], white)
    clean = [shot(diffusivity=ALPHA * factor, biot=0.1).signal for factor in np.geomspace(0.8, 1.3, COUNT)]
    return sf.Thermogram(TIMES, clean + noise, masks)


@pytest.mark.parametrize("name", OPTIONS)
def test_no_option_of_fit_forces_the_full_model(name):
    options = dict(OPTIONS[name])
    curves = uneven_batch(options.pop("masks", None))
    batch = sf.fit_batch(curves, SLAB, PULSE, **options)
    assert batch.fallbacks == {}
    for row in range(0, COUNT, 6):
        own = options | ({"offset": options["offset"][row]} if "offset" in options else {})
        mask = None if curves.mask is None else curves.mask[row]
        one = sf.fit(sf.Thermogram(TIMES, curves.signal[row], mask), SLAB, PULSE, **own)
        assert batch.status[row] == one.status
        for free in one.free:
            assert abs(batch.parameters[free][row] - one.parameters[free]) < 0.2 * one.uncertainties[free]
            assert batch.uncertainties[free][row] == close(one.uncertainties[free], rel=0.05)


def test_a_long_record_is_tabulated_at_knots():
    times = np.linspace(-0.01, 0.1, 12_000)
    signals = np.array([shot(times=times, biot=0.1, noise=0.01, seed=seed).signal for seed in range(COUNT)])
    batch = sf.fit_batch(sf.Thermogram(times, signals), SLAB, PULSE)
    one = sf.fit(sf.Thermogram(times, signals[0]), SLAB, PULSE)
    assert batch.fallbacks == {}
    assert abs(batch.value[0] - one.value) < 0.1 * one.uncertainty


def test_a_curve_with_bad_times_or_sizes_gets_its_status():
    times = np.tile(TIMES, (COUNT, 1))
    times[1, 5], times[2, 7] = 0.0, np.nan
    thickness = np.full(COUNT, 2e-3)
    thickness[3] = np.nan
    slabs = sf.Slab(np.full(COUNT, 2e-3)).scaled(thickness / 2e-3, ["thickness"])
    batch = sf.fit_batch(sf.Thermogram(times, uneven_batch().signal), slabs, PULSE)
    assert sum(batch.fallbacks.values()) == 3
    names = [sf.Status(code).name for code in batch.status[:5]]
    assert names == ["OK", "TIMES_NOT_INCREASING", "NOT_FINITE", "INVALID_MODEL", "OK"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["priors", "own masks, Huber"])
def test_the_same_search_runs_under_jit(name, as_on_accelerators):
    options = dict(OPTIONS[name])
    curves = uneven_batch(options.pop("masks", None))
    in_numpy = sf.fit_batch(curves, SLAB, PULSE, **options)
    as_on_accelerators()
    compiled = sf.fit_batch(curves, SLAB, PULSE, **options)
    assert compiled.fallbacks == {}
    assert np.all(abs(compiled.value - in_numpy.value) < 0.01 * in_numpy.uncertainty)
    np.testing.assert_allclose(compiled.uncertainty, in_numpy.uncertainty, rtol=1e-3)
