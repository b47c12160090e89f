"""Simulated shots of samples that are not a plain slab. No code is shared with the package.

Each wall is a transfer function of p = s·L²/α, inverted by Talbot's method. The glass is a finite-volume
solve of its integral equation.
"""

import numpy as np
from instrument_shots import DIAMETER, PEAK_TIME, THICKNESS, _slab, _talbot, as_shot
from scipy import optimize, special

KINDS = (
    "hot centre",
    "cold centre",
    "small spot",
    "porous",
    "glass",
    "two losses",
    "two temperatures",
    "graphite",
)
# Samples that no parameter of the package describes. The rules of the weighing were set with the first in
# view.
STRANGERS = ("graded", "delaminated", "two phases side by side", "in a holder", "afterglow", "thick coating")
STRANGERS_SET_ASIDE = (
    "wedge",
    "pinholes",
    "many grain sizes",
    "diffusing sensor",
    "hidden layer",
    "second flash",
)
HALF_RISE = 0.1388
RADIUS = DIAMETER / 2 / THICKNESS


def layered(p, layers, front_biot, rear_biot):
    """Each layer is (width, diffusivity, heat capacity, contact resistance behind it), relative to the
    sample.
    """
    temperature, flux, growth = 1 + 0 * p, rear_biot + 0 * p, 0
    for width, diffusivity, capacity, contact in layers[::-1]:
        temperature = temperature + contact * flux
        q = np.sqrt(p / diffusivity)
        fading, admittance = np.exp(-2 * q * width), diffusivity * capacity * q
        cosh, sinh = (1 + fading) / 2, (1 - fading) / 2
        temperature, flux = (
            cosh * temperature + sinh * flux / admittance,
            admittance * sinh * temperature + cosh * flux,
        )
        growth = growth + q * width
    held = sum(width * capacity for width, _, capacity, _ in layers)
    return held * np.exp(-growth) / (flux + front_biot * temperature)


def porous(p, biot, depth):
    q = np.sqrt(p)
    rising = (np.exp(-1 / depth) - np.exp(-q)) / (q - 1 / depth)
    falling = np.exp(-q) * (1 - np.exp(-q - 1 / depth)) / (q + 1 / depth)
    absorbed = ((q + biot) * rising + (q - biot) * falling) / (depth * (1 - np.exp(-1 / depth)))
    return absorbed / ((q + biot) ** 2 - (q - biot) ** 2 * np.exp(-2 * q))


def disc(p, biot, beam, view, modes=24):
    """`beam` is the absorbed energy by radius, and `view` the viewed radius, both in shares of the disc's."""
    rim = biot * RADIUS
    brackets = zip(np.append(0, special.jn_zeros(1, modes - 1)), special.jn_zeros(0, modes), strict=True)
    roots = np.array(
        [optimize.brentq(lambda x: x * special.j1(x) - rim * special.j0(x), *at) for at in brackets]
    )
    radii = (np.arange(4000) + 0.5) / 4000
    heated = special.j0(np.outer(roots, radii)) @ (beam(radii) * radii) / np.sum(beam(radii) * radii)
    weights = (
        heated
        * 2
        * special.j1(roots * view)
        / (roots * view)
        / (special.j0(roots) ** 2 + special.j1(roots) ** 2)
    )
    return sum(
        weight * _slab(p + (root / RADIUS) ** 2, biot, 0) for root, weight in zip(roots, weights, strict=True)
    )


def glass(p, biot, radiation, thickness, emissivity, nodes=161):
    step = 1 / (nodes - 1)
    borders = np.clip((np.arange(nodes + 1) - 0.5) * step, 0, 1)

    def from_cells(places):
        """τ∫ sign(x − y)·T(y)·E₂(τ|x − y|) dy, for a temperature that is even in each cell."""
        return np.diff(special.expn(3, thickness * abs(places[:, None] - borders[None])), axis=1)

    across, reflected = special.expn(3, thickness), 2 * (1 - emissivity)
    emitted = emissivity * np.eye(nodes)[[0, -1]] + reflected * from_cells(np.array([0.0, 1.0])) * np.array(
        [[-1], [1]]
    )
    radiosities = np.linalg.solve(np.array([[1, -reflected * across], [-reflected * across, 1]]), emitted)
    inner = borders[1:-1]
    from_walls = np.column_stack(
        [special.expn(3, thickness * inner), -special.expn(3, thickness * (1 - inner))]
    )
    flows = (
        2 * radiation * (from_walls @ radiosities + from_cells(inner)) - np.diff(np.eye(nodes), axis=0) / step
    )
    flows = np.vstack([-biot * np.eye(nodes)[0], flows, biot * np.eye(nodes)[-1]])
    volumes = np.diff(borders)
    rates, vectors = np.linalg.eig(np.diff(flows, axis=0) / volumes[:, None])
    weights = vectors[-1] * np.linalg.inv(vectors)[:, 0] / volumes[0]
    return sum(weight / (p + rate) for rate, weight in zip(rates, weights, strict=True))


def with_inclusions(p, shares, times):
    return p * (
        1 - sum(shares) + sum(share / (1 + p * time) for share, time in zip(shares, times, strict=True))
    )


def _wall(kind, biot, diffusivity, rng):
    """The transfer function. The true diffusivity of a sample that varies is its conductance over its
    capacity.
    """
    draw, view = rng.uniform, rng.uniform(0.3, 0.7)

    def gaussian(peak):
        radius = draw(0.4, 0.9)
        return lambda p: disc(p, biot, lambda r: 1 + peak * np.exp(-2 * (r / radius) ** 2), view)

    def plain(p):
        return _slab(p, biot, 0)

    def layers(*each):
        return lambda p: layered(p, each, biot, biot)

    first, second = draw(size=2)
    if kind in ("hot centre", "cold centre"):
        return gaussian(0.2 + 0.8 * first if kind == "hot centre" else -0.1 - 0.4 * first)
    if kind == "graded":
        resistivities = 1 + (0.4 + 0.9 * first) * np.linspace(-0.5, 0.5, 12)
        return layers(*((1 / 12, 1 / one, 1, 0) for one in resistivities))
    if kind == "delaminated":
        contact, place = 0.05 + 0.35 * first, 0.2 + 0.6 * second
        return layers((place, 1 + contact, 1, contact / (1 + contact)), (1 - place, 1 + contact, 1, 0))
    if kind in ("graphite", "thick coating"):
        width = (5e-6 + 10e-6 * first if kind == "graphite" else 20e-6 + 50e-6 * first) / THICKNESS
        coat = (width, 1e-6 / diffusivity, 0.4, 0)
        return layers(coat, (1, 1, 1, 0), coat)
    if kind == "hidden layer":
        resistance = 0.9 + 0.1 / (slow := 0.15 + 0.4 * first)
        return layers(
            (0.8 * second + 0.05, resistance, 1, 0),
            (0.1, resistance * slow, 1, 0),
            (0.85 - 0.8 * second, resistance, 1, 0),
        )
    emissivity = draw(0.7, 1)
    ratio = 2 + 4 * second
    share = 0.1 + 0.4 * first
    fast = 1 / (1 - share + share / ratio)
    return {
        "small spot": lambda p: disc(p, biot, lambda r: 1.0 * (r < 0.7 + 0.25 * first), view),
        "porous": lambda p: porous(p, biot, 0.04 + 0.16 * first),
        "glass": lambda p: glass(p, biot, 0.02 + 0.18 * first, 0.1 + 2.9 * second, emissivity),
        "two losses": lambda p: layered(p, [(1, 1, 1, 0)], (1 + 3 * first) * biot, second * biot),
        "two temperatures": lambda p: plain(
            with_inclusions(p, [0.03 + 0.17 * first], [(0.3 + 1.7 * second) * HALF_RISE])
        ),
        "two phases side by side": lambda p: (
            (1 - share) * plain(p / fast) / fast + share * plain(p * ratio / fast) * ratio / fast
        ),
        "in a holder": lambda p: plain(p + (0.05 + 0.4 * first) * np.sqrt(p)),
        "afterglow": lambda p: (
            plain(p) * (1 - (0.05 + 0.3 * first) * (1 - 1 / (1 + p * HALF_RISE * (0.1 + 0.5 * second)) ** 2))
        ),
        "wedge": lambda p: np.mean(
            [size * plain(p * size**2) for size in 1 + (0.1 + 0.3 * first) * np.linspace(-1, 1, 9)], axis=0
        ),
        "pinholes": lambda p: (
            (1 - share / 3) * plain(p) + share / 3 * plain(p * (0.1 + 0.4 * second)) * (0.1 + 0.4 * second)
        ),
        "many grain sizes": lambda p: plain(
            with_inclusions(p, [0.01 + 0.05 * first] * 5, HALF_RISE * np.geomspace(0.1, 10, 5))
        ),
        "diffusing sensor": lambda p: plain(p) / (1 + np.sqrt(p * HALF_RISE * (0.001 + 0.05 * first))),
        "second flash": lambda p: (
            plain(p) * (1 - share / 2 + share / 2 / (1 + p * HALF_RISE * (0.3 + second) / 6) ** 6)
        ),
    }[kind]


def rise_of(wall, times, diffusivity):
    scale = THICKNESS**2 / diffusivity
    return _talbot(lambda s: scale * wall(s * scale) / (1 + s * PEAK_TIME) ** 2, times)


def sample_shot(kind, seed):
    """A shot of this kind of sample, of which only thickness, pulse and diameter are told, and its
    diffusivity.
    """
    rng = np.random.default_rng(seed)
    diffusivity = np.exp(rng.uniform(np.log(2e-6), np.log(50e-6)))
    times = np.linspace(-1.5, 12, 1000) * HALF_RISE * THICKNESS**2 / diffusivity
    rise = rise_of(_wall(kind, rng.uniform(0.02, 0.3), diffusivity, rng), times, diffusivity)
    noisy = rise + rng.uniform(0.003, 0.013) * rng.standard_normal(1000)
    return as_shot(times, 2 * noisy + 0.3, file=f"{kind} {seed}"), diffusivity
