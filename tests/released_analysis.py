"""An analysis that fills every part of the result files."""

import numpy as np
from instrument_shots import as_shot, exact

import shellflash_jax as sf


def released_analysis():
    times = np.linspace(-0.08, 0.65, 400)

    def shot(seed, kelvin):
        signal = exact(times, 1e-5, 0.1) + np.random.default_rng(seed).normal(0, 0.004, len(times))
        return as_shot(times, signal, file=f"{seed}.csv", temperature=kelvin)

    return sf.analyze(
        [shot(0, 300.0), shot(1, 300.0), shot(2, 500.0)],
        inputs={"thickness": 4e-6},
        density=(8000.0, 40.0),
        reference=[shot(3, 300.0), shot(4, 500.0)],
        reference_density=8000.0,
        reference_specific_heat=(480.0, 5.0),
        expansion=1e-5,
        curve="inverse",
        rank_models=True,
    )
