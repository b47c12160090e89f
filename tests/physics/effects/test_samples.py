"""Each effect against exact curves and its limits, and an effect of a user's own."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import CASES, DATA, FOUR, PULSE, SLAB, close, command, layered
from instrument_shots import PEAK_TIME, _talbot, as_shot, exact
from sample_shots import disc, glass, rise_of
from sample_shots import layered as exact_layers
from scipy import signal, special

import shellflash_jax as sf
from shellflash_jax.physics.effects import EFFECTS

SAMPLES = json.loads((DATA / "reference" / "samples" / "cases.json").read_text())
SHORT, TIMES = sf.ExponentialPulse(PEAK_TIME), np.linspace(-0.08, 0.65, 1000)
ONE_OF_EACH = ["probe", "inclusions", "hot_centre", "glass_middling"]


def sample(name):
    """The geometry, the further values and the exact curve of a reference case."""
    values = {
        key: value for key, value in SAMPLES[name].items() if key not in ("shape", "pulse", "pulse_time")
    }
    thickness = values.pop("thickness")
    if "diameter" in values:
        geometry = sf.Disc(thickness, values.pop("diameter"), view=values.pop("view"))
    else:
        geometry = sf.Slab(thickness, probe=values.pop("probe", None))
    times, rise = np.loadtxt(DATA / "reference" / "samples" / f"{name}.csv", delimiter=",", skiprows=1).T
    return geometry, values, sf.Thermogram(times, rise)


def own_parameters(values):
    return [name for name in values if name not in ("diffusivity", "biot", "coating_emissivity")]


@pytest.mark.parametrize("name", SAMPLES)
def test_reference_curves_and_a_fit_with_no_start(name):
    geometry, values, curve = sample(name)
    is_glass = name.startswith("glass")
    error = sf.simulate(sf.FlashModel(geometry, PULSE, **values), curve.times) - curve.signal
    assert np.abs(error).max() < (1e-4 if is_glass else 1e-8)
    free = own_parameters(values)
    found = sf.fit(
        curve, geometry, PULSE, free=(*FOUR, *free), coating_emissivity=values.get("coating_emissivity")
    )
    assert found.ok
    for parameter in ("diffusivity", *free):
        assert found.parameters[parameter] == close(values[parameter], rel=5e-3 if is_glass else 1e-5)


@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.slow
def test_gradients_under_jit_and_vmap_match_differences(name):
    geometry, values, curve = sample(name)
    values |= {"probe": SAMPLES[name]["probe"]} if name == "probe" else {}

    def level(factors):
        moved = {key: value * factor for (key, value), factor in zip(values.items(), factors, strict=True)}
        own = sf.Slab(2e-3, probe=moved.pop("probe")) if name == "probe" else geometry
        return sf.simulate(sf.FlashModel(own, PULSE, **moved), curve.times[20:80:20]).sum()

    steps = 1e-4 * np.eye(len(values))
    levels, slopes = jax.jit(jax.vmap(jax.value_and_grad(level)))(
        1 + np.vstack([0 * steps[0], steps, -steps])
    )
    above, below = levels[1:].reshape(2, -1)
    np.testing.assert_allclose(slopes[0], (above - below) / 2e-4, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.slow
def test_joint_fits_budgets_the_bound_and_the_command(name, tmp_path):
    geometry, values, curve = sample(name)
    free = own_parameters(values)
    known = {key: value for key, value in values.items() if key not in ("diffusivity", "biot")}
    noisy = [
        sf.Thermogram(
            curve.times, curve.signal + np.random.default_rng(seed).normal(0, 1e-3, len(curve.times))
        )
        for seed in (0, 1)
    ]
    fixed = {"coating_emissivity": values.get("coating_emissivity")}
    joint = sf.fit_joint([(one, geometry, PULSE) for one in noisy], shared=("diffusivity", *free), **fixed)
    bound = sf.cramer_rao_bound(
        sf.FlashModel(geometry, PULSE, **values), curve.times, 1e-3, free=(*FOUR, *free)
    )
    assert abs(joint.diffusivity - 1e-5) < 3 * joint.uncertainty
    assert joint.uncertainty == close(bound / np.sqrt(2), rel=0.3)

    sizes = {"probe": "--probe 0.7mm", "hot_centre": "--shape disc --diameter 10mm --view 4mm"}.get(name, "")
    given = " ".join(f"--value {key}={value}{'s' * key.endswith('time')}" for key, value in known.items())
    setup = f"--thickness 2mm --pulse exponential:1ms {sizes} {given}"
    assert (
        command(
            f"simulate {setup} --diffusivity 10mm2/s --biot 0.1 --noise 1e-4 --output", tmp_path / "a.csv"
        ).exit_code
        == 0
    )
    last = own_parameters(values)[-1]
    setup = re.sub(rf"(--value {last}=\S+)", r"\1+-2%", setup)
    (shot,) = json.loads(command("analyze --json --effects none", tmp_path / "a.csv", setup).stdout)["shots"]
    (read,) = sf.read(tmp_path / "a.csv")
    low, high = (
        sf.fit(read.curve, geometry, PULSE, **known | {last: known[last] * factor}).value
        for factor in (0.99, 1.01)
    )
    assert shot["diffusivity"] == close(1e-5, rel=2e-3)
    assert {term["name"]: term["contribution"] for term in shot["budget"]}[last] == close(
        abs(high - low), rel=0.03
    )


def rise(geometry=SLAB, diffusivity=1e-5, **values):
    return np.asarray(
        sf.simulate(sf.FlashModel(geometry, SHORT, diffusivity, **{"biot": 0.1} | values), TIMES)
    )


def test_a_clear_glass_couples_its_faces_and_a_dark_one_conducts_better():
    clear = rise(radiation=0.3, optical_thickness=0.0, coating_emissivity=0.7)
    np.testing.assert_allclose(clear, exact(TIMES, 1e-5, 0.1, coupling=0.3 / (2 / 0.7 - 1)), atol=2e-6)
    # The conductivity grows by 1 + 4N/3τ = 1.2, and the Biot number falls with it.
    np.testing.assert_allclose(
        rise(radiation=450.0, optical_thickness=3000.0), exact(TIMES, 1.2e-5, 0.1 / 1.2), atol=3e-4
    )


def test_a_dark_glass_against_finite_volumes_taken_to_their_limit():
    coarse, fine = (
        rise_of(lambda p, nodes=nodes: glass(p, 0.1, 2.0, 10.0, 0.6, nodes), TIMES[::10], 1e-5)
        for nodes in (201, 401)
    )
    np.testing.assert_allclose(
        rise(radiation=2.0, optical_thickness=10.0, coating_emissivity=0.6)[::10],
        (4 * fine - coarse) / 3,
        atol=2e-5,
    )


def test_inclusions_that_follow_at_once_or_never():
    np.testing.assert_allclose(
        rise(inclusion_share=0.3, exchange_time=1e-9), exact(TIMES, 1e-5, 0.1), atol=1e-6
    )
    np.testing.assert_allclose(
        rise(inclusion_share=0.3, exchange_time=1e7), exact(TIMES, 1e-5 / 0.7, 0.1) / 0.7, atol=1e-6
    )
    resonant = 0.4 / np.pi**2
    np.testing.assert_allclose(
        rise(inclusion_share=0.0, exchange_time=resonant, biot=0.0), exact(TIMES, 1e-5, 0.0), atol=1e-6
    )


def test_an_uneven_beam_on_an_insulated_disc_and_seen_whole():
    def pattern(radius):
        return 1 + 0.4 * special.j0(3.8317059702 * radius)

    expected = rise_of(lambda p: disc(p, 1e-9, pattern, 0.4), TIMES, 1e-5)
    np.testing.assert_allclose(
        rise(sf.Disc(2e-3, 1e-2, view=4e-3), unevenness=0.4, biot=0.0), expected, atol=1e-6
    )
    np.testing.assert_allclose(
        rise(sf.Disc(2e-3, 1e-2), unevenness=0.4, biot=0.0), exact(TIMES, 1e-5, 0.0), atol=1e-8
    )


def test_two_losses_on_layers_against_laplace_inversion():
    wall = sf.LayeredWall(
        [
            sf.Layer(1.2e-3, volumetric_heat_capacity=2e6, contact_resistance=1e-5),
            sf.Layer(0.8e-3, volumetric_heat_capacity=1e6, diffusivity=3e-5),
        ]
    )
    # In the units of the oracle, the first layer's conductivity over the whole thickness is 1.
    to_oracle = 1 / (0.6 + 0.4 / 1.5)
    expected = rise_of(
        lambda p: exact_layers(p, [(0.6, 1, 1, 0.1), (0.4, 3, 0.5, 0)], 0.1 * to_oracle, 2 * to_oracle),
        TIMES,
        1e-5,
    )
    np.testing.assert_allclose(rise(wall, rear_biot=2.0), expected, atol=1e-8)


def probed_walls():
    yield sf.SphericalShell(1e-3, 3e-3, "inward", probe=1.95e-3)
    yield sf.CylindricalShell(1e-3, 3e-3, probe=0.3e-3)
    for direction in ("outward", "inward"):
        wall = layered(CASES["cylinder_layered"], direction)[0]
        yield sf.LayeredWall(
            wall.layers,
            shape="cylinder",
            inner_radius=1e-3,
            direction=direction,
            probe=0.85 * float(wall.thickness),
        )


@pytest.mark.parametrize(
    "geometry", list(probed_walls()), ids=["sphere", "cylinder", "layers out", "layers in"]
)
@pytest.mark.slow
def test_a_probe_and_a_sink_in_both_solvers_and_in_closed_form(geometry):
    model = sf.FlashModel(geometry, PULSE, 1e-5, biot=0.1, rear_biot=5.0)
    times = np.linspace(0, 16, 3001) * float(model.wall.lag)
    by_modes = sf.simulate(model, times)
    np.testing.assert_allclose(
        sf.simulate(model, times, solver=sf.FiniteVolume()), by_modes, atol=2e-4 * by_modes.max()
    )
    insulated = sf.Thermogram(times, sf.simulate(sf.FlashModel(geometry, PULSE, 1e-5), times))
    found = sf.integral_estimate(insulated, geometry, PULSE, amplitude=1.0)
    assert found.ok and found.diffusivity == close(1e-5, rel=2e-3)


@pytest.mark.parametrize(
    ("share", "status"), [(0.2, "OK"), (0.4, "INSENSITIVE"), (0.46, "INSENSITIVE"), (0.55, "OK"), (1.0, "OK")]
)
def test_the_closed_form_at_a_probe_of_a_slab(share, status):
    times, orders = np.linspace(0, 0.8, 4001), np.arange(1, 200)
    series = 1 + 2 * np.exp(-np.outer(times[1:], (orders * np.pi) ** 2) / 0.4) @ np.cos(
        orders * np.pi * share
    )
    curve = sf.Thermogram(times, np.append(0, series))
    found = sf.integral_estimate(curve, sf.Slab(2e-3, probe=share * 2e-3), sf.InstantPulse(), amplitude=1.0)
    assert found.status == sf.Status[status] and found.diffusivity == close(1e-5, rel=1e-3)
    assert (
        sf.half_rise_estimate(curve, sf.Slab(2e-3, probe=1e-3), sf.InstantPulse()).status
        == sf.Status.NOT_APPLICABLE
    )


@pytest.mark.slow
@pytest.mark.parametrize("sink", ["--value rear_biot=1000", f"--free {','.join(FOUR)},rear_biot"])
def test_a_students_rod(sink, tmp_path):
    """The fin equation: a rod 63 mm long and 3 mm thick, heated for 2 s, whose far end is held cold."""
    length, diffusivity, biot = 63e-3, 1.1e-4, 0.01
    scale, side = length**2 / diffusivity, 4 * biot * length / 3e-3

    def step_response(s):
        q = np.sqrt(s * scale + side)
        reflection = (q - 1000) / (q + 1000)
        at_probe = np.exp(-q / 3) + reflection * np.exp(-5 * q / 3)
        return scale * at_probe / (q + biot - (q - biot) * reflection * np.exp(-2 * q)) / s

    times = np.linspace(-5, 80, 850)
    signal = 4 * (_talbot(step_response, times) - _talbot(step_response, times - 2)) / 2
    noisy = 21 + signal + np.random.default_rng(0).normal(0, 0.01, len(times))
    np.savetxt(tmp_path / "rod.csv", np.c_[times, noisy], delimiter=",", header="time_s,celsius", comments="")
    setup = "--shape disc --thickness 63mm --diameter 3mm --probe 21mm --pulse rectangular:2s --json"
    (shot,) = json.loads(command("analyze", tmp_path / "rod.csv", setup, sink).stdout)["shots"]
    assert shot["diffusivity"] == close(diffusivity, rel=0.01)
    assert shot["status"] == "ok" or "rear_biot" in str(shot["warnings"])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: rise(unevenness=0.1), "needs a disc"),
        (lambda: rise(sf.Disc(2e-3, 1e-2), radiation=0.1, optical_thickness=1.0), "slab of one material"),
        (lambda: rise(radiation=0.1), "optical_thickness"),
        (lambda: rise(inclusion_share=0.1), "exchange_time"),
        (lambda: rise(inclusion_share=1.0, exchange_time=0.1), "inclusion_share must lie"),
        (
            lambda: rise(layered(CASES["slab_layered"])[0], inclusion_share=0.1, exchange_time=0.1),
            "one material",
        ),
        (lambda: rise(biot=(0.1, 0.2)), "rear_biot"),
        (lambda: sf.Slab(2e-3, probe=3e-3), "from 0 to the thickness"),
        (lambda: sf.Slab(2e-3, probe=1e-3, face="front"), "two places"),
        (
            lambda: sf.simulate(
                sf.FlashModel(SLAB, PULSE, 1e-5, radiation=0.1, optical_thickness=1.0),
                TIMES,
                solver=sf.FiniteVolume(),
            ),
            "Modal",
        ),
    ],
)
def test_what_does_not_apply_says_so(build, cause):
    with pytest.raises(sf.FlashError, match=cause):
        build()


class SecondOrderFilter(sf.AbstractEffect):
    filter_time: jax.Array = sf.AbstractEffect.parameter(unit="s", lower=0.0, prior_width=0.1, start=0.05)

    def distort(self, rise, times, model):
        nodes, weights = np.polynomial.legendre.leggauss(32)
        ages = 8 * (nodes + 1)
        response = weights * np.exp(-0.6 * ages) * np.sin(0.8 * ages)
        earlier = times[..., None] - self.filter_time * ages[(None,) * times.ndim]
        return rise(earlier) @ (response / response.sum())


def filtered(noise):
    system = ([1], [0.008**2, 2 * 0.6 * 0.008, 1])
    clean = signal.lsim(system, exact(TIMES, 1e-5, 0.1), TIMES - TIMES[0])[1]
    return sf.Thermogram(TIMES, clean + np.random.default_rng(0).normal(0, noise, len(TIMES)))


@pytest.mark.slow
def test_a_users_effect_is_simulated_freed_weighed_and_budgeted():
    model = sf.FlashModel(SLAB, SHORT, 1e-5, biot=0.1, effects=[SecondOrderFilter(0.008)])
    np.testing.assert_allclose(sf.simulate(model, TIMES), filtered(0).signal, atol=5e-3)
    np.testing.assert_allclose(
        sf.simulate(model, TIMES[::50], solver=sf.FiniteVolume(51)), filtered(0).signal[::50], atol=5e-3
    )

    curve = filtered(5e-4)
    freed = sf.fit(curve, SLAB, SHORT, effects=[SecondOrderFilter()], free=(*FOUR, "filter_time"))
    assert (freed.diffusivity, freed.parameters["filter_time"]) == (
        close(1e-5, rel=0.005),
        close(0.008, rel=0.05),
    )

    weighed = sf.weigh_effects(curve, SLAB, SHORT, effects=["curvature", SecondOrderFilter()])
    assert weighed.effects["filter_time"].weight > 0.99
    assert weighed.diffusivity == close(1e-5, rel=0.01)
    assert weighed.effects["curvature"].weight < 0.5
    (result,) = sf.analyze(as_shot(TIMES, curve.signal), effects=[SecondOrderFilter()]).shots
    assert result.status == "ok" and result.diffusivity == close(1e-5, rel=0.01)

    budget = sf.budget(
        sf.fit, curve, SLAB, SHORT, effects=[SecondOrderFilter(0.008)], inputs={"filter_time": 2e-4}
    )
    low, high = (
        sf.fit(curve, SLAB, SHORT, effects=[SecondOrderFilter(time)]).value for time in (0.0079, 0.0081)
    )
    assert budget.terms[0][::3] == ("filter_time", close(high - low, rel=0.01))
    with pytest.raises(sf.FlashError, match="filter_time must be finite and not negative"):
        SecondOrderFilter(-1.0)


def test_no_effect_is_named_in_more_than_six_files():
    sources = {path: path.read_text("utf-8") for path in Path(sf.__file__).parent.rglob("*.py")}
    naming = {
        effect.name: [path.name for path, text in sources.items() if re.search(rf"\b{effect.name}\b", text)]
        for effect in EFFECTS
    }
    assert {name: files for name, files in naming.items() if len(files) > 6} == {}


def test_the_engines_tools_and_the_kinds_of_sample_stay_below_the_analysis():
    package = Path(sf.__file__).parent
    for path in package.rglob("*.py"):
        folder, text = path.relative_to(package).parts[0], path.read_text("utf-8")
        if folder in ("uncertainty", "readers", "flags", "analysis", "report", "cli"):
            assert not re.search(r"\b(namespace|altered|unchecked)\(", text), path
        if folder != "physics":
            assert not re.search(
                r"(isinstance\(.*|type\(.*\) (is|in|not in|is not) \(?)\b(Disc|Slab|LayeredWall)\b", text
            ), path
