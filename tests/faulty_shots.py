"""Simulated shots like an instrument's, each clean or with one fault."""

import numpy as np

import shellflash_jax as sf

THICKNESS = 2e-3


def _spikes(times, rise, rng):
    return np.bincount(
        rng.integers(len(times), size=6), rng.choice([-1, 1], 6) * rng.uniform(0.3, 3, 6), len(times)
    )


# What a fault does to a noisy rise of height 1, over times in half-rise times.
DISTURBANCES = {
    "clipping": lambda times, rise, rng: np.minimum(rise, rng.uniform(0.7, 0.92)),
    "saturation": lambda times, rise, rng: rise / (1 + np.abs(rise / rng.uniform(0.6, 0.9)) ** 8) ** (1 / 8),
    "spikes": lambda times, rise, rng: rise + _spikes(times, rise, rng),
    "flash_artefact": lambda times, rise, rng: (
        rise + (times >= 0) * rng.uniform(0.5, 3) * np.exp(-np.abs(times) / 0.04)
    ),
    "drift": lambda times, rise, rng: rise + rng.choice([-1, 1]) * rng.uniform(0.01, 0.03) * times,
    "hum": lambda times, rise, rng: (
        rise + 0.05 * np.sin(2 * np.pi * rng.uniform(0.7, 5) * times + rng.uniform(0, 6))
    ),
    "quantisation": lambda times, rise, rng: np.round(rise * 12 + rng.uniform()) / 12,
    "inverted": lambda times, rise, rng: -rise,
}
FAULTS = (*DISTURBANCES, "short_record", "long_pulse", "misfit", "no_baseline")


def faulty_shot(fault, seed, noise=None):
    """The shot and its true diffusivity. `fault` is one of `FAULTS`, or None."""
    rng = np.random.default_rng(seed)
    diffusivity = 10 ** rng.uniform(-6, -4)
    half_rise = 0.1388 * THICKNESS**2 / diffusivity
    start = 0.02 if fault == "no_baseline" else -rng.uniform(1, 3)
    end = rng.uniform(1.2, 2.2) if fault == "short_record" else rng.uniform(7, 15)
    times = np.linspace(start, end, rng.integers(700, 1280))
    pulse = sf.RectangularPulse(half_rise * (4 if fault == "long_pulse" else rng.uniform(0.02, 0.2)))
    model = sf.FlashModel(sf.Slab(THICKNESS), pulse, diffusivity, biot=max(rng.uniform(-0.1, 0.4), 0))
    padded = np.append(times, end + np.arange(1, 1281 - len(times)))  # one length compiles once
    rise = np.asarray(sf.simulate(model, padded * half_rise))[: len(times)]
    if fault == "misfit":  # a third of the heat takes a slower path, and the face jumps at the flash
        rise = 2 * rise + np.interp(times / 4, times, rise) * (times > 0) + 0.3 * (times > 0)
    noise = 10 ** rng.uniform(-2.7, -1.7) if noise is None else noise
    rise = rise / rise.max() + noise * rng.standard_normal(len(times))
    if fault in DISTURBANCES:
        rise = DISTURBANCES[fault](times, rise, rng)
    curve = sf.Thermogram(times * half_rise, 10 ** rng.uniform(-2, 2) * (rise + rng.normal()))
    return sf.Shot(curve=curve, file=f"{fault} {seed}", thickness=THICKNESS, pulse=pulse), diffusivity


def screened(fault, seeds, **settings):
    """Each shot's result, with its true diffusivity."""
    shots, truths = zip(*(faulty_shot(fault, seed) for seed in seeds), strict=True)
    return zip([sf.analyze(one, **settings).shots[0] for one in shots], truths, strict=True)


def periodically_heated(seed):
    """A rod under a heater that is switched on and off, as a logger records it, by a series of its modes."""
    rng = np.random.default_rng(seed)
    cycles = np.exp(rng.uniform(np.log(2.5), np.log(40)))
    period = rng.uniform(20, 200)
    times = np.linspace(0, cycles * period, rng.integers(400, 2000))
    begun = rng.choice([0, 0, 0.5, 5]) * times[-1]  # before the record
    rates = (np.arange(40) ** 2 * rng.uniform(0.5, 5) + rng.uniform(1, 10) / cycles) / period
    weights = np.where(np.arange(40), 2, 1) * np.cos(np.pi * np.arange(40) * rng.uniform(0.2, 1))
    switches = period / 2 * np.arange(2 * (begun + times[-1]) / period + 1) - begun
    rise = np.zeros(len(times))
    for number, switch in enumerate(switches):
        since = np.maximum(times - switch, 0)
        rise += (-1) ** number * (-np.expm1(-np.outer(since, rates)) @ (weights / rates))
    signal = 21 + 10 * rise / rise.max() + rng.uniform(0.005, 0.08) * rng.standard_normal(len(times))
    return sf.Shot(curve=sf.Thermogram(times, signal), thickness=0.1, pulse=sf.RectangularPulse(0.01))
