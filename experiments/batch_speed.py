"""`fit_batch` on simulated curves of 1001 samples, from NumPy input to results with uncertainties.

Each row's time is set against SciPy's and against one matrix product over the data, which any batch must at
least do. Words on the command line pick the rows whose names hold them.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from _common import THICKNESS, baseline_seconds, describe_machine, timed
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, TWO

import shellflash_jax as sf

CHECKED = int(os.environ.get("CHECKED", 20))
# So many curves are simulated, and then repeated under new noise.
DISTINCT = 1000
SHAPES = np.random.default_rng(1).standard_normal((len(TIMES), 20))
KNOWN_LAYER = sf.Layer(1e-3, diffusivity=1e-4, volumetric_heat_capacity=2e6)
WALL = sf.LayeredWall([KNOWN_LAYER, sf.Layer(1e-3, volumetric_heat_capacity=3e6)])
DISC = sf.Disc(2e-3, 10e-3, spot=6e-3)
rng = np.random.default_rng(0)


class Work(NamedTuple):
    """`truth` holds the parameters of the simulation beyond the plain ones.

    They are all freed but for `given`.
    """

    geometry: Any = SLAB
    truth: dict[str, float] = {}  # noqa: RUF012
    given: tuple[str, ...] = ()
    plain: tuple[str, ...] = FOUR
    curves: int = 5000
    own: str = ""
    loss: str | None = None


LARGE = 50_000
LATE = {"shift": 2e-4}
ROWS = {
    "slab, α and amplitude": Work(plain=TWO, curves=LARGE),
    "slab, Biot and offset too": Work(curves=LARGE),
    "slab, own thickness": Work(curves=LARGE, own="thickness"),
    "slab, own times": Work(own="times", curves=LARGE),
    "slab, own masks": Work(own="masks", curves=LARGE),
    "slab, shift": Work(truth=LATE, curves=LARGE),
    "slab, Huber": Work(loss="huber", curves=LARGE),
    "layered wall, shift": Work(WALL, LATE),
    "disc with a spot, shift": Work(DISC, LATE),
    "front face, shift": Work(sf.Slab(THICKNESS, face="front"), LATE, curves=LARGE),
    "effect: response_time": Work(truth={"response_time": 1.5e-3}, curves=LARGE),
    "effect: drift": Work(truth={"drift": 1.0}),
    "effect: slow_share": Work(truth={"slow_share": 0.2, "slow_time": 0.02}, given=("slow_time",)),
    "effect: anisotropy": Work(sf.Disc(2e-3, 10e-3, spot=2e-3, view=2e-3), {"anisotropy": 1.5}),
    "effect: coupling": Work(truth={"coupling": 0.1}),
    "effect: penetration": Work(truth={"penetration": 4e-4}),
    "effect: highpass_time": Work(truth={"highpass_time": 0.3}, plain=(*TWO, "offset")),
    "effect: curvature": Work(truth={"curvature": 0.1}),
    "effect: rear_biot at a probe": Work(sf.Slab(THICKNESS, probe=0.6e-3), {"rear_biot": 0.6}),
    "effect: unevenness": Work(sf.Disc(2e-3, 10e-3, view=4e-3), {"unevenness": 0.3}),
    "effect: inclusion_share": Work(
        truth={"inclusion_share": 0.3, "exchange_time": 0.01}, given=("exchange_time",)
    ),
    "effect: with exchange_time": Work(truth={"inclusion_share": 0.3, "exchange_time": 0.01}, curves=2000),
    "effect: radiation": Work(
        truth={"radiation": 0.3, "optical_thickness": 1.0}, given=("optical_thickness",)
    ),
}


def simulated(work: Work, truth: np.ndarray, sizes: np.ndarray, times: np.ndarray) -> np.ndarray:
    def one(arguments: tuple) -> jax.Array:
        diffusivity, thickness, times = arguments
        geometry = sf.Slab(thickness) if work.own == "thickness" else work.geometry
        biot = 0.1 if "biot" in work.plain else 0.0
        return sf.simulate(sf.FlashModel(geometry, PULSE, diffusivity, 1.45, biot, **work.truth), times)

    clean = jax.lax.map(one, (truth[:DISTINCT], sizes[:DISTINCT], times[:DISTINCT]))
    return np.resize(clean, times.shape) + 0.02 * rng.standard_normal(times.shape)


def seconds_of(job: Callable[[], Any]) -> float:
    time.sleep(0.2)  # the threads of BLAS spin for a while after the product
    begin = time.perf_counter()
    job()
    return time.perf_counter() - begin


def measure(name: str, work: Work) -> None:
    count = work.curves
    truth = np.resize(ALPHA * 2 ** rng.uniform(-0.5, 0.5, DISTINCT), count)
    sizes = np.resize(THICKNESS * rng.uniform(0.9, 1.1, DISTINCT), count)
    paces = rng.uniform(0.9, 1.1, DISTINCT) if work.own == "times" else 1.0
    times = TIMES * np.resize(paces, (count, 1))
    signals = simulated(work, truth, sizes, times)
    masks = None
    if work.own == "masks":  # records of unequal length, with holes
        masks = np.arange(len(TIMES)) < rng.integers(600, len(TIMES), (count, 1))
        masks &= rng.random(masks.shape) > 0.05
    options = {name: work.truth[name] for name in work.given}
    freed = [name for name in work.truth if name not in work.given]
    options |= {"free": (*work.plain, *freed), "loss": work.loss}

    def sample(rows: Any) -> Any:
        return sf.Slab(sizes[rows]) if work.own == "thickness" else work.geometry

    def job() -> sf.BatchResult:
        curves = sf.Thermogram(times if work.own == "times" else TIMES, signals)
        return sf.fit_batch(curves, sample(slice(None)), PULSE, mask=masks, **options)

    def fit(row: int) -> sf.FitResult:
        mask = None if masks is None else masks[row]
        return sf.fit(sf.Thermogram(times[row], signals[row]), sample(row), PULSE, mask=mask, **options)

    begin = time.perf_counter()
    found = job()
    first = time.perf_counter() - begin
    # In turn, since a shared machine changes its pace.
    pairs = [(timed(lambda: signals @ SHAPES, 3)[1], seconds_of(job)) for _ in range(5 if first < 5 else 3)]
    product, seconds = np.median(pairs, axis=0)
    baseline = baseline_seconds(TIMES, PLAIN)
    fits = [fit(row) for row in range(CHECKED)]
    apart = max(abs(found.value[at] - one.value) / one.uncertainty for at, one in enumerate(fits))
    alike = np.mean([found.status[at] == one.status for at, one in enumerate(fits)])
    covered = np.mean((abs(found.value - truth) < 1.96 * found.uncertainty)[found.ok])
    print(
        f"{name:29} {1e6 * seconds / count:6.1f} µs, {seconds / product:5.1f} products, "
        f"{baseline * count / seconds:4.0f} x SciPy; first call {first:4.1f} s; from fit {apart:.3f} u, "
        f"{alike:.0%} of its statuses; ok {np.mean(found.ok):.1%}, covered {covered:.1%}, "
        f"in full {sum(found.fallbacks.values())}",
        flush=True,
    )


def nonlinear() -> None:
    laws = sf.Nonlinearity(300, conductivity=lambda kelvin: 300 / kelvin)
    clean = sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA, 20.0, 0.1, nonlinear=laws), TIMES)
    signals = np.asarray(clean) + 0.2 * rng.standard_normal((12, len(TIMES)))
    batch = timed(lambda: sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE, nonlinear=laws), 1)[1]
    start = time.perf_counter()
    for signal in signals:
        sf.fit(sf.Thermogram(TIMES, signal), SLAB, PULSE, nonlinear=laws)
    print(f"nonlinear: {(time.perf_counter() - start) / batch:.1f} x a loop over fit")


def holder(*freed: str) -> None:
    """Curves that are nothing like the model, as a camera sees them around its sample."""
    count = 2000
    signals = -np.expm1(-TIMES / 0.2) + 0.01 * rng.standard_normal((count, len(TIMES)))
    curves = sf.Thermogram(TIMES, signals)
    first = seconds_of(lambda: sf.fit_batch(curves, SLAB, PULSE, free=(*FOUR, *freed)))
    print(f"a holder that warms slowly, with {freed} free: {1e3 * first / count:.2f} ms each in a first call")


describe_machine()
PLAIN = np.asarray(sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA, 1.45), TIMES)) + 0.02 * rng.standard_normal(
    (20, 1001)
)
wanted = sys.argv[1:] or [""]
for name, work in ROWS.items():
    if any(word in name for word in wanted):
        measure(name, work)
if any(word in "nonlinear" for word in wanted):
    nonlinear()
if any(word in "holder" for word in wanted):
    holder()
    holder("shift")
print(f"SciPy baseline {1e3 * baseline_seconds(TIMES, PLAIN):.1f} ms a fit")
