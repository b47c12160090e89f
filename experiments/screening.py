"""What screening makes of simulated shots: 200 clean ones, and 25 with each fault."""

import numpy as np
from _common import describe_machine
from faulty_shots import FAULTS, screened

from shellflash_jax.analysis.shots.result import own_warnings

describe_machine()
print(f"{'Fault':16} {'warned':>7} {'not ok':>7} {'ok and within 3 u':>18} {'ok and beyond':>14}")
for fault in (None, *FAULTS):
    counts = []
    for result, truth in screened(fault, range(1000, 1025 if fault else 1200)):
        codes = [code for code, _ in own_warnings(result)]
        ok = result.status == "ok"
        near = ok and abs(result.diffusivity - truth) < 3 * result.uncertainty
        counts.append([fault in codes if fault else bool(codes), not ok, near, ok and not near])
    print("{:16} {:7.1%} {:7.1%} {:18.1%} {:14.1%}".format(fault or "none", *np.mean(counts, axis=0)))
