"""Simulated shots through imperfect instruments, by Talbot inversion in NumPy. No code is shared with the
package.
"""

import numpy as np
from scipy import optimize, signal, special

import shellflash_jax as sf

THICKNESS, DIAMETER, PEAK_TIME, INNER = 2e-3, 1e-2, 2e-4, 1e-3
KINDS = ("none", "shift", "response_time", "slow_share", "curvature", "highpass_time", "coupling", "rim")
UNMODELLED = ("second_order", "curved_baseline")


def _talbot(transform, times, terms=24):
    angles = np.pi * np.arange(1, terms) / terms
    cotangents = 1 / np.tan(angles)
    nodes = np.append(1, angles * (cotangents + 1j))
    weights = np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    radii = 0.4 * terms / np.where(times > 0, times, 1)
    sums = (np.exp(0.4 * terms * nodes) * weights)[None] * transform(radii[:, None] * nodes[None])
    return np.where(times > 0, radii / terms * sums.real.sum(axis=1), 0)


def _slab(p, biot, coupling):
    """The rear face, from the even and the odd part of the field. `p` is s·L²/α."""
    q = np.sqrt(p)
    tangent = np.tanh(q / 2)
    return (1 / (q * tangent + biot) - 1 / (q / tangent + biot + 2 * coupling)) / 2


def _shell(p, biot, dimension):
    q, a, b = np.sqrt(p), INNER / THICKNESS, INNER / THICKNESS + 1
    order = dimension / 2 - 1
    fading = np.exp(-q - abs(q.real))

    def ends(x, sign):
        """What the boundary condition makes of the two solutions, without their exponential factors."""
        growing = sign * q * special.ive(order + 1, q * x) + biot * special.ive(order, q * x)
        return growing, -sign * q * special.kve(order + 1, q * x) + biot * special.kve(order, q * x)

    (inner_i, inner_k), (outer_i, outer_k) = ends(a, -1), ends(b, 1)
    rear = outer_i * special.kve(order, q * b) - outer_k * special.ive(order, q * b)
    volume = (b**dimension - a**dimension) / dimension / a ** (dimension - 1)
    return volume * (a / b) ** order * rear * np.exp(-q) / (outer_i * inner_k - outer_k * inner_i * fading)


def _rim_modes(biot):
    rim = biot * DIAMETER / (2 * THICKNESS)
    brackets = zip(np.append(0, special.jn_zeros(1, 7)), special.jn_zeros(0, 8), strict=True)
    roots = np.array(
        [optimize.brentq(lambda x: x * special.j1(x) - rim * special.j0(x), *at) for at in brackets]
    )
    return (2 * roots * THICKNESS / DIAMETER) ** 2, 4 * rim**2 / (roots**2 * (roots**2 + rim**2))


def exact(times, diffusivity, biot, *, thickness=THICKNESS, dimension=1, rim=False, **effects):
    """The signal of amplitude 1 under an exponential pulse."""
    scale, given = thickness**2 / diffusivity, effects.get

    def transform(s):
        if dimension > 1:
            wall = _shell(s * scale, biot, dimension)
        else:
            modes = zip(*_rim_modes(biot), strict=True) if rim else [(0, 1)]
            wall = sum(weight * _slab(s * scale + rate, biot, given("coupling", 0)) for rate, weight in modes)
        slow = 1 - given("slow_share", 0) * (1 - 1 / (1 + s * given("slow_time", 0)))
        passed = slow / (1 + s * given("response_time", 0)) * s / (s + 1 / given("highpass_time", np.inf))
        return scale * wall * passed / (1 + s * PEAK_TIME) ** 2

    rise = _talbot(transform, times - given("shift", 0))
    return rise * (1 + given("curvature", 0) * rise)


def _sizes(kind, half_rise, rng):
    sign = rng.choice([-1, 1])
    return {
        "shift": {"shift": sign * rng.uniform(0.01, 0.06) * half_rise},
        "response_time": {"response_time": rng.uniform(0.02, 0.25) * half_rise},
        "slow_share": {"slow_share": rng.uniform(0.03, 0.3), "slow_time": rng.uniform(0.7, 2.5) * half_rise},
        "curvature": {"curvature": sign * rng.uniform(0.02, 0.1)},
        "highpass_time": {"highpass_time": rng.uniform(25, 100) * half_rise},
        "coupling": {"coupling": rng.uniform(0.005, 0.1)},
        "rim": {"rim": True},
    }.get(kind, {})


def as_shot(times, values, **fields):
    fields = {"thickness": THICKNESS, "diameter": DIAMETER, "pulse": sf.ExponentialPulse(PEAK_TIME)} | fields
    return sf.Shot(curve=sf.Thermogram(times, values), **fields)


def instrument_shot(kinds, seed):
    """A slab's shot with these effects at ordinary sizes, and its true diffusivity."""
    rng = np.random.default_rng(seed)
    diffusivity = np.exp(rng.uniform(np.log(2e-6), np.log(50e-6)))
    half_rise = 0.1388 * THICKNESS**2 / diffusivity
    biot = rng.uniform(0.15, 0.6) if "rim" in kinds else rng.uniform(0.01, 0.3)
    scaled = np.linspace(-1.5, rng.uniform(9, 14), 1000)
    sizes = {name: size for kind in kinds for name, size in _sizes(kind, half_rise, rng).items()}
    rise = exact(scaled * half_rise, diffusivity, biot, **sizes)
    if "second_order" in kinds:
        time, damping = rng.uniform(0.03, 0.2), rng.uniform(0.5, 0.9)
        rise = signal.lsim(([1], [time**2, 2 * damping * time, 1]), rise, scaled - scaled[0])[1]
    if "curved_baseline" in kinds:
        rise = (
            rise
            + rng.choice([-1, 1]) * rng.uniform(0.01, 0.05) * (np.linspace(0, 1, 1000) - rng.uniform()) ** 2
        )
    noisy = rise + rng.uniform(0.003, 0.016) * rng.standard_normal(1000)
    return as_shot(scaled * half_rise, 2 * noisy + 0.3, file=f"{kinds} {seed}"), diffusivity


def lagging_shell(seed):
    """A shell's shot through a slow thermocouple, the shell, and its true diffusivity."""
    rng = np.random.default_rng(seed)
    diffusivity, dimension = np.exp(rng.uniform(np.log(2e-6), np.log(50e-6))), rng.integers(2, 4)
    half_rise = 0.13 * THICKNESS**2 / diffusivity
    times = np.linspace(-1.5, rng.uniform(9, 14), 1000) * half_rise
    lag = rng.uniform(0.1, 1) * half_rise
    rise = exact(times, diffusivity, rng.uniform(0.01, 0.3), dimension=dimension, response_time=lag)
    noisy = rise + rng.uniform(0.004, 0.02) * rng.standard_normal(1000)
    shell = (sf.CylindricalShell if dimension == 2 else sf.SphericalShell)(INNER, INNER + THICKNESS)
    return as_shot(times, noisy, diameter=None), shell, diffusivity


def scores(results, truths):
    """The share of ok shots; and of those the share covered, the median error and the median uncertainty."""
    good = [(result, truth) for result, truth in zip(results, truths, strict=True) if result.status == "ok"]
    covered = [one.budget.interval[0] < truth < one.budget.interval[1] for one, truth in good]
    errors = [abs(one.diffusivity / truth - 1) for one, truth in good]
    widths = [one.uncertainty / truth for one, truth in good]
    return len(good) / len(truths), np.mean(covered), np.median(errors), np.median(widths)


def heated(
    thickness, capacity, *, energy=1.0, gain=1.0, temperature=300.0, seed=0, diffusivity=1e-5, biot=0.2
):
    """A shot whose rise follows from the energy balance."""
    times = np.linspace(-0.2, 2, 600) * thickness**2 / diffusivity
    rise = exact(times, diffusivity, biot, thickness=thickness) + 0.003 * np.random.default_rng(
        seed
    ).standard_normal(600)
    fields = {
        "thickness": thickness,
        "temperature": temperature,
        "laser_energy": energy,
        "gain": gain,
        "diameter": None,
    }
    return as_shot(
        times, 1e4 * energy * gain / (capacity * thickness) * rise, file=f"{thickness} {seed}", **fields
    )
