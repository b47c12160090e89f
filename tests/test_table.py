import numpy as np
import pandas as pd
from cases import PULSE, SLAB, TIMES, shot

import shellflash_jax as sf


def test_results_become_data_frames():
    curve = shot(biot=0.1, noise=0.01)
    analysis = sf.analyze(sf.Shot(curve=curve, file="one", thickness=2e-3, pulse=PULSE, temperature=300.0))
    for of in ("shots", "series"):
        assert pd.DataFrame(analysis.columns(of)).diffusivity.tolist() == [analysis.shots[0].diffusivity]
    assert pd.DataFrame(analysis.shots[0].budget.columns()).name.tolist() == ["model", "signal noise"]
    assert (
        pd.DataFrame(sf.compare(curve, SLAB, PULSE).columns()).set_index("estimator").status["integral"]
        == "cooling"
    )
    batch = sf.fit_batch(sf.Thermogram(TIMES, np.array([curve.signal, 0 * TIMES])), SLAB, PULSE)
    frame = pd.DataFrame(batch.columns())
    assert (frame.status.tolist(), frame.biot[0]) == (["ok", "no_rise"], batch.parameters["biot"][0])
