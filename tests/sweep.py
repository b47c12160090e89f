"""Measurements drawn from the whole product, and what every tool must make of them.

Each is tried as it is, and then with a wrong model and a wrong statement, which may not pass as ok.

A sample joins the sweep by its entry in `SAMPLES`, and an effect by being in the package's own list. The
shots come from the package's model, so this tests the searches and the error bars, and not the physics.
"""

import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal as filters

import shellflash_jax as sf
from shellflash_jax.analysis.films import screened
from shellflash_jax.analysis.screening.cleaning import clean
from shellflash_jax.analysis.settings import Settings
from shellflash_jax.fitting.status import CONTRADICTED
from shellflash_jax.physics.effects import EFFECTS
from shellflash_jax.physics.effects.facts import OPAQUE, UNIFORM
from shellflash_jax.physics.model import ARGUMENTS
from shellflash_jax.physics.parameter import Scales
from shellflash_jax.readers.setup.instrument import INSTRUMENT_VALUES, Instrument, size_name
from shellflash_jax.report.certificate import as_certificate
from shellflash_jax.report.page import as_page
from shellflash_jax.text import measured

SHOTS = 4
PLAIN = ("diffusivity", "amplitude", "biot", "offset")


def between(rng, low, high):
    """Evenly in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def shell(kind):
    def draw(rng, thickness, diffusivity, place):
        inner = between(rng, 0.3, 10) * thickness
        return kind(inner, inner + thickness, pick(rng, ["outward", "inward"]), **place), diffusivity

    return draw


def disc(rng, thickness, diffusivity, place):
    return sf.Disc(thickness, between(rng, 3, 12) * thickness, **place), diffusivity


def disc_with_a_spot(rng, thickness, diffusivity, place):
    diameter = between(rng, 3, 8) * thickness
    spot, view = rng.uniform(0.25, 0.9, 2) * diameter
    return sf.Disc(thickness, diameter, spot=spot, view=view, **place), diffusivity


def coated(rng, thickness, diffusivity, place):
    share = between(rng, 0.05, 0.5)
    coating = sf.Layer(share * thickness, volumetric_heat_capacity=between(rng, 1e6, 4e6))
    base = sf.Layer((1 - share) * thickness, volumetric_heat_capacity=3e6, diffusivity=diffusivity)
    return sf.LayeredWall([coating, base], **place), diffusivity * between(rng, 0.01, 0.5)


def joined(rng, thickness, diffusivity, place):
    known = {"volumetric_heat_capacity": 3e6, "diffusivity": diffusivity}
    layers = [sf.Layer(0.4 * thickness, contact_resistance=None, **known), sf.Layer(0.6 * thickness, **known)]
    return sf.LayeredWall(layers, **place), between(rng, 0.2, 5) * thickness / (3e6 * diffusivity)


# Each gives a sample and the true value of its unknown.
SAMPLES = {
    "slab": lambda rng, thickness, diffusivity, place: (sf.Slab(thickness, **place), diffusivity),
    "cylinder": shell(sf.CylindricalShell),
    "sphere": shell(sf.SphericalShell),
    "disc": disc,
    "disc with a spot": disc_with_a_spot,
    "coated": coated,
    "joined": joined,
}
PULSES = {
    "instant": lambda _: sf.InstantPulse(),
    "exponential": lambda width: sf.ExponentialPulse(width / 4),
    "rectangular": sf.RectangularPulse,
    "triangular": lambda width: sf.TriangularPulse(width, width / 4),
}
PLACES = ("rear", "rear", "front", "probe")
OPTIONS = ("none", "window", "mask", "loss", "weights", "noise", "priors", "bounds")


class Draw(NamedTuple):
    """`known` are the given values of the model, and `options` all other arguments of `fit`."""

    words: str
    model: sf.FlashModel
    curves: sf.Thermogram
    known: dict[str, float]
    options: dict[str, Any]
    sigma: float

    @property
    def truth(self):
        return float(self.model.values[self.model.unknown])

    @property
    def numbers(self):
        return range(len(self.curves.signal))

    def shot(self, number):
        return sf.Thermogram(self.curves.times, self.curves.signal[number])

    def call(self, tool, curve, *before, **more):
        sample = self.model.geometry, self.model.pulse
        return tool(*before, curve, *sample, **self.known | self.options | more)


def effect_values(rng, effect, natural):
    """A size that is usual for the effect, with a typical shape."""
    size = effect.size
    if size.prior_width is None:
        return {size.name: between(rng, 0.3, 3)}
    sign = pick(rng, [1, -1]) if size.lower < 0 else 1
    value = (sign * between(rng, 0.3, 2) * size.prior_width) ** (1 / size.power)
    values = {size.name: value * natural.of(size.unit)}
    for parameter in effect.parameters[1:]:
        if parameter.typical:
            values[parameter.name] = pick(rng, parameter.typical) * natural.of(parameter.unit)
    return values


def noise_and_options(rng, option, times, sigma, model):
    noise = sigma * rng.standard_normal((SHOTS, len(times)))
    if option == "weights":
        unevenness = np.linspace(0.5, 2, len(times))
        return noise * unevenness, {"weights": unevenness**-2}
    if option == "noise":
        rho = rng.uniform(0.3, 0.9)
        correlated = filters.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)
        return correlated, {"noise": sf.Noise(sigma, rho), "weights": "noise"}
    biot = float(model.biot)
    options = {
        "window": {"window": (times[0] / 2, 0.8 * times[-1])},
        "mask": {"mask": rng.random(len(times)) > 0.3},
        "loss": {"loss": pick(rng, ["huber", "soft_l1", "cauchy"])},
        "priors": {"priors": {"biot": (biot * rng.normal(1, 0.1), 0.1 * biot)}},
        "bounds": {"bounds": {"biot": (biot / 3, 3 * biot)}},
    }
    return noise, options.get(option, {})


def draw(seed):
    rng = np.random.default_rng(seed)
    kind, place, pulse_kind, option = (pick(rng, each) for each in (SAMPLES, PLACES, PULSES, OPTIONS))
    thickness = between(rng, 3e-4, 2e-2)
    places = {"rear": {}, "front": {"face": "front"}, "probe": {"probe": rng.uniform(0.1, 0.9) * thickness}}
    geometry, unknown = SAMPLES[kind](rng, thickness, between(rng, 1e-6, 2e-4), places[place])
    lag = float(geometry.wall(np.asarray(unknown)).lag)
    record = between(rng, 5, 25) * lag
    # The model does not resolve the very first instants at the heated face, so no sample falls on them.
    step = record / pick(rng, [300, 900, 2000])
    times = step * (np.arange(-pick(rng, [0, 0.1]) * record // step, record // step) + 0.5)
    amplitude = pick(rng, [1, -1]) * between(rng, 1e-4, 1e4)

    applying = [effect for effect in EFFECTS if effect.name in ARGUMENTS and not effect.refusal(geometry)]
    effect = pick(rng, applying)
    role = pick(rng, ["absent", "given", "free", "free"])
    natural = Scales(0.83 * lag, record, abs(amplitude), thickness)
    values = {} if role == "absent" else effect_values(rng, effect, natural)
    model = sf.FlashModel(
        geometry,
        PULSES[pulse_kind](between(rng, 0.005, 0.3) * lag),
        amplitude=amplitude,
        biot=between(rng, 0.005, 1.5),
        offset=rng.normal() * amplitude,
        **{geometry.unknown: unknown},
        **values,
    )
    clean = np.asarray(sf.simulate(model, times))
    height = min(np.ptp(clean), abs(amplitude))
    sigma = between(rng, 0.001, 0.02) * height
    noise, options = noise_and_options(rng, option, times, sigma, model)
    free = (*PLAIN, effect.name) if role == "free" else PLAIN
    known = {name: value for name, value in values.items() if name not in free}
    words = f"{seed}: {kind}, {place}, {pulse_kind} pulse, {effect.name} {role}, option {option}"
    curves = sf.Thermogram(times, clean[None] + noise)
    return Draw(words, model, curves, known, options | {"free": free}, sigma)


def with_a_wrong_model(drawn, rng):
    """The same noise on a curve with a fault that no tool is told of, or None if that leaves no clear trace.

    It is clear if it moves the result by 10 %, and the best fit misses it by ten deviations.
    """
    model, times = drawn.model, drawn.curves.times
    lag = float(model.wall.lag)
    faults = {
        "a lag": {"response_time": between(rng, 0.2, 1) * lag},
        "a delay": {"shift": between(rng, 0.1, 0.5) * lag},
        "a longer pulse": {"pulse": sf.ExponentialPulse(between(rng, 0.25, 0.6) * lag)},
        "a bent detector": {"curvature": rng.uniform(0.2, 0.5)},
        "a slow path": {"slow_share": rng.uniform(0.2, 0.6), "slow_time": between(rng, 0.5, 3) * lag},
    }
    told = {*drawn.known, *drawn.options["free"]}
    name = pick(rng, [name for name, values in faults.items() if told.isdisjoint(values)])
    values = {key: value if key == "pulse" else np.asarray(value) for key, value in faults[name].items()}
    faulty = np.asarray(sf.simulate(model.replace(**values), times))
    signals = drawn.curves.signal + (faulty - np.asarray(sf.simulate(model, times)))[None]
    wrong = drawn._replace(words=f"{drawn.words}, with {name}", curves=sf.Thermogram(times, signals))

    found = wrong.call(sf.fit, wrong.shot(0))
    is_fitted = drawn.options.get("mask", True) & (times <= drawn.options.get("window", (0, np.inf))[1])
    rho = float(drawn.options["noise"].correlation) if "noise" in drawn.options else 0
    deviations = (
        np.linalg.norm((faulty - found.fitted)[is_fitted]) / drawn.sigma * np.sqrt((1 - rho) / (1 + rho))
    )
    return wrong if abs(found.value / drawn.truth - 1) > 0.1 and deviations > 10 else None


def with_a_wrong_statement(drawn, rng):
    """Too low a noise, or a prior or a bound that is eight uncertainties off. None if the fit is vague."""
    found = drawn.call(sf.fit, drawn.shot(0))
    value, uncertainty = float(found.value), float(found.uncertainty)
    if not found.ok or uncertainty > 0.03 * value:
        return None
    unknown = drawn.model.unknown
    statements = {
        "a wrong noise": {"noise": drawn.sigma / 2.5},
        "a wrong prior": {"priors": {unknown: (value + 8 * np.sqrt(2) * uncertainty, uncertainty)}},
        "a wrong bound": {"bounds": {unknown: (None, value - 8 * uncertainty)}},
    }
    name = pick(rng, statements)
    return drawn._replace(words=f"{drawn.words}, with {name}", options=drawn.options | statements[name])


class Tally:
    """The faults that were found, and each tool's errors in uncertainties, with None where it was not ok.

    `passed` says for each tool whether it took each wrong model for ok, and `in_full` what share of each
    batch left the quick path.
    """

    def __init__(self):
        self.faults = []
        self.in_full = []
        self.errors = defaultdict(list)
        self.passed = defaultdict(dict)

    def count(self, tool, drawn, is_ok, value, uncertainty):
        error = float((value - drawn.truth) / uncertainty) if is_ok else None
        self.errors[tool].append(error)
        if is_ok and not abs(error) < 4.5:
            self.faults.append(f"{drawn.words}: {tool} is ok and {error:.1f} u off")

    def ok_errors(self, tool):
        return np.array([error for error in self.errors[tool] if error is not None])

    def covered(self, tool):
        return np.mean(abs(self.ok_errors(tool)) < 1.96)


def chi_squared(found):
    """Counted in samples of white noise, and only up to a constant."""
    return 2 * float(found.effective_samples) * np.log(float(found.residual_rms))


def check_fit(drawn, tally):
    at_truth = {name: drawn.model.values[name] for name in (drawn.model.unknown, *drawn.options["free"][1:])}
    for number in drawn.numbers:
        found = drawn.call(sf.fit, drawn.shot(number))
        from_truth = drawn.call(sf.fit, drawn.shot(number), **at_truth)
        tally.count("fit", drawn, found.ok, found.value, found.uncertainty)
        worse = chi_squared(found.replace(effective_samples=from_truth.effective_samples)) - chi_squared(
            from_truth
        )
        # Priors and robust losses have their own sums of squares, so the values must differ too.
        if not worse < 1 and not abs(found.value - from_truth.value) < 0.5 * from_truth.uncertainty:
            tally.faults.append(f"{drawn.words}: a fit from the truth is better by {worse:.3g} in χ²")
        elif found.status in (*CONTRADICTED, sf.Status.NO_SOLUTION):
            tally.faults.append(f"{drawn.words}: fit says {sf.Status(int(found.status)).name}")


def as_a_batch(drawn):
    copies = 120 // len(drawn.numbers)  # so that it is worth its tables
    signals = np.tile(drawn.curves.signal, (copies, 1))
    own = {}
    if "mask" in drawn.options and len(drawn.words) % 2:
        own = {"mask": np.broadcast_to(drawn.options["mask"], signals.shape)}
    return drawn.call(sf.fit_batch, sf.Thermogram(drawn.curves.times, signals), **own)


def check_batch(drawn, tally):
    batch = as_a_batch(drawn)
    tally.in_full.append(sum(batch.fallbacks.values()) / len(batch.status))
    for number in drawn.numbers:
        one = drawn.call(sf.fit, drawn.shot(number))
        tally.count("fit_batch", drawn, batch.ok[number], batch.value[number], batch.uncertainty[number])
        apart = float(abs(batch.value[number] - one.value) / one.uncertainty)
        if one.ok and batch.ok[number] and not apart < 0.2:
            tally.faults.append(f"{drawn.words}: the batch lies {apart:.2f} u from fit")
        elif batch.status[number] != one.status:
            tally.faults.append(
                f"{drawn.words}: the batch has the status {batch.status[number]}, and fit {one.status}"
            )


def check_weighing(drawn, tally):
    for number in drawn.numbers:
        found = drawn.call(sf.weigh_effects, drawn.shot(number))
        tally.count("weigh_effects", drawn, found.ok, found.value, found.uncertainty)


def check_budget(drawn, tally):
    """The flash time's term is held to a fit with the clock moved."""
    curve = drawn.shot(0)
    error = 0.02 * (curve.times[1] - curve.times[0])
    found = drawn.call(sf.budget, curve, sf.fit, inputs={"flash_time": error})
    tally.count("budget", drawn, found.status == sf.Status.OK, found.value, found.uncertainty)
    if found.status != sf.Status.OK:
        return
    # Just after a pulse, the front face bends even within so small an error.
    steps = (-error / 20, error / 20)
    early, late = (drawn.call(sf.fit, sf.Thermogram(curve.times - step, curve.signal)) for step in steps)
    by_difference = 20 * abs(late.value - early.value) / 2
    (term,) = (term for term in found.terms if term.name == "flash_time")
    if not abs(term.contribution - by_difference) < 0.05 * found.uncertainty:
        tally.faults.append(f"{drawn.words}: a term is {term.contribution:.3g}, and not {by_difference:.3g}")


def true_calibration(drawn):
    """The instrument's given effects, known to 5 %, and a limit on a delay if there is none."""
    values = {name: value for name, value in drawn.known.items() if name in INSTRUMENT_VALUES}
    deviations = {
        size_name(name): 0.05 * abs(value) ** INSTRUMENT_VALUES[name].power for name, value in values.items()
    }
    if "shift" not in drawn.model.values:
        deviations["shift"] = 1e-3 * float(drawn.model.wall.lag)
    if "curvature" in values:
        values["curvature_amplitude"] = float(drawn.model.amplitude)
    return Instrument(
        values=values, names=tuple(deviations), covariance=np.diag(list(deviations.values())) ** 2
    )


def analysed(drawn, count):
    settings = {name: drawn.options[name] for name in ("window", "loss") if name in drawn.options}
    if drawn.options["free"] != PLAIN:
        settings["free"] = drawn.options["free"]
    geometry = drawn.model.geometry
    if geometry.is_uniform_slab:
        settings["diameter"] = 6 * float(geometry.thickness)
    # About every other draw also states the facts that are true of it.
    acting = {effect.name for effect in drawn.model.acting}
    if len(drawn.words) % 2:
        settings["opaque"] = acting.isdisjoint(OPAQUE.ruled_out)
        settings["uniform"] = acting.isdisjoint(UNIFORM.ruled_out)
    # And about every other has a calibration, in place of the values that it holds.
    values = drawn.known
    if len(drawn.words) // 2 % 2:
        settings["instrument"] = instrument = true_calibration(drawn)
        values = {name: value for name, value in values.items() if name not in instrument.values}
    shots = [sf.Shot(curve=drawn.shot(number), file=f"{number}.csv") for number in range(count)]
    return sf.analyze(shots, geometry=geometry, pulse=drawn.model.pulse, values=values, **settings)


def check_columns(drawn, tally):
    """In one table, the shots are repeats, and a smoothed copy of one is none."""
    count = len(drawn.numbers)
    smoothed = np.convolve(np.pad(drawn.curves.signal[0], 3, "edge"), np.ones(7) / 7, "valid")
    columns = np.column_stack([drawn.curves.times, *drawn.curves.signal, smoothed])
    header = ",".join(["time_s", *(f"shot {number}" for number in range(count + 1))])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shots.csv")
        np.savetxt(path, columns, delimiter=",", header=header, comments="")
        codes = [[notice.code for notice in shot.warnings] for shot in sf.read(path)]
    if codes != [[]] * count + [["no_measurement"]]:
        tally.faults.append(f"{drawn.words}: the columns are read as {codes}")


def check_frames(drawn, tally):
    """As the pixels of a film, the shots have lost no frame."""
    model = drawn.model
    settings = Settings(geometry=model.geometry, pulse=model.pulse, values=drawn.known)
    frames = screened(drawn.curves.times, drawn.curves.signal, 0.0, settings)
    if "lost_samples" in dict(frames.notices):
        tally.faults.append(f"{drawn.words}: as a film, it is said to lack frames")


def check_papers(drawn, analysis, tally):
    """The report and the certificate can be made, and the certificate's ± reaches the end of the interval."""
    as_page(analysis, None, {})
    certificate = as_certificate(analysis, None, {})
    budget = analysis.series[0].budget
    if budget and measured(float(budget.value), budget.interval[1] - budget.value, 1e-6) not in certificate:
        tally.faults.append(f"{drawn.words}: the certificate lacks the mean")


def check_sensitivity(drawn, result, tally):
    """The page's dα/dT̃ foretells a fit of the shot with a faint ripple added."""
    trial, _ = clean(result.shot, result._settings)
    if not trial.fit.ok:
        return
    ripple = np.sign(trial.sensitivity)
    ripple *= 0.5 * trial.fit.uncertainty / (trial.sensitivity @ ripple)
    above, below = (trial.replace(signal=trial.signal + sign * ripple).fit.value for sign in (1, -1))
    if not abs((above - below) / trial.fit.uncertainty - 1) < 0.1:
        tally.faults.append(f"{drawn.words}: the page's dα/dT̃ is off")


def check_analysis(drawn, tally):
    check_columns(drawn, tally)
    check_frames(drawn, tally)
    analysis = analysed(drawn, len(drawn.numbers))
    check_papers(drawn, analysis, tally)
    if analysis.shots[0].fit is not None:
        check_sensitivity(drawn, analysis.shots[0], tally)
    for result in analysis.shots:
        if result.status == "failed" or "lost_samples" in result.faults:
            tally.faults.append(f"{drawn.words}: analyze fails: {result.warnings}")
        else:
            tally.count("analyze", drawn, result.status == "ok", result.budget.value, result.uncertainty)


CHECKS = {
    "fit": check_fit,
    "fit_batch": check_batch,
    "weigh_effects": check_weighing,
    "budget": check_budget,
    "analyze": check_analysis,
}


def verdict_of(tool, drawn):
    """Whether the tool takes the first shot for ok, its value and its uncertainty."""
    if tool == "analyze":
        (result,) = analysed(drawn, 1).shots
        return (True, result.budget.value, result.uncertainty) if result.status == "ok" else (False, 0, 0)
    if tool == "fit_batch":
        batch = as_a_batch(drawn)
        return batch.ok[0], batch.value[0], batch.uncertainty[0]
    if tool == "budget":
        found = drawn.call(sf.budget, drawn.shot(0), sf.fit)
    else:
        found = drawn.call(getattr(sf, tool), drawn.shot(0))
    return found.status == sf.Status.OK, found.value, found.uncertainty


def check_wrong(tool, wrong_model, wrong_statement, tally):
    """A tool that corrects for the fault may be ok, if its interval then reaches the truth."""
    if wrong_model is not None:
        is_ok, value, uncertainty = verdict_of(tool, wrong_model)
        is_far = abs(value - wrong_model.truth) > 3 * uncertainty
        tally.passed[tool][wrong_model.words] = bool(is_ok and is_far)
    # `analyze` takes no noise, prior or bound.
    if wrong_statement is not None and tool != "analyze" and verdict_of(tool, wrong_statement)[0]:
        tally.faults.append(f"{wrong_statement.words}: {tool} is ok")


def sweep(seed, tally, tools=tuple(CHECKS), shots_of_a_disc=SHOTS):
    """A disc takes ten times as long as any other sample."""
    drawn = draw(seed)
    if isinstance(drawn.model.geometry, sf.Disc):
        drawn = drawn._replace(curves=drawn.curves.replace(signal=drawn.curves.signal[:shots_of_a_disc]))
    rng = np.random.default_rng([seed, 1])
    wrong = with_a_wrong_model(drawn, rng), with_a_wrong_statement(drawn, rng)
    for tool in tools:
        try:
            CHECKS[tool](drawn, tally)
            check_wrong(tool, *wrong, tally)
        except sf.FlashError as error:
            tally.faults.append(f"{drawn.words}: {tool} refuses it: {error}")
