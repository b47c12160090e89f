"""Both solvers against SciPy's banded LSODA on the same 501 nodes, for the paper's sphere."""

import diffrax
import equinox as eqx
import numpy as np
from _common import PEAK_TIME, describe_machine, timed
from cases import reference
from scipy.integrate import solve_ivp

import shellflash_jax as sf
from shellflash_jax.solvers.heat_balance import HeatBalance

describe_machine()
model, exact = reference("sphere_paper")
mesh = HeatBalance(model, 501)
capacities, source = np.asarray(mesh.capacities), np.asarray(mesh.source / mesh.capacities)
conductances = np.asarray(mesh.conductances / model.wall.time_scale)
upper, lower = conductances / capacities[:-1], conductances / capacities[1:]
bands = np.array([np.append(0, upper), -np.append(upper, 0) - np.append(0, lower), np.append(lower, 0)])


def rate(time: float, rise: np.ndarray) -> np.ndarray:
    change, steps = source * (time * np.exp(-time / PEAK_TIME) / PEAK_TIME**2), np.diff(rise)
    change[:-1] += upper * steps
    change[1:] -= lower * steps
    return change


def lsoda(**jacobian: object) -> np.ndarray:
    options = {"lband": 1, "uband": 1, "rtol": 1e-8, "atol": 1e-8, "first_step": 1e-7} | jacobian
    return solve_ivp(rate, exact.times[[0, -1]], np.zeros(501), "LSODA", exact.times, **options).y[-1]


compiled = eqx.filter_jit(sf.simulate)
jobs = {
    "LSODA, banded": lsoda,
    "LSODA, given its Jacobian": lambda: lsoda(jac=lambda *_: bands),
    "FiniteVolume": lambda solver=sf.FiniteVolume(): compiled(model, exact.times, solver=solver),  # noqa: B008
    **{
        f"FiniteVolume, {type(method).__name__}": lambda method=method: compiled(
            model, exact.times, solver=sf.FiniteVolume(method=method)
        )
        for method in (diffrax.Kvaerno3(), diffrax.Kvaerno5())
    },
    "Modal": lambda: compiled(model, exact.times),
}
seconds = {name: timed(job, 1 if "Kvaerno" in name else 51) for name, job in jobs.items()}
for name, job in jobs.items():
    first, usual = seconds[name]
    print(
        f"{name:26} {1e3 * usual:7.2f} ms {seconds['LSODA, banded'][1] / usual:6.1f} x LSODA   "
        f"error {np.abs(job() - exact.signal).max():.1e}   first call {first:.1f} s"
    )
