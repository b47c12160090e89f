"""The large draw of `tests/sweep.py`: every tool on measurements from the whole product.

The command line may give the first seed, the one after the last, and then the tools to try.
"""

import sys

import jax
from _common import describe_machine
from sweep import CHECKS, Tally, sweep

first, stop = map(int, sys.argv[1:3] or (100, 160))
tools = sys.argv[3:] or list(CHECKS)

describe_machine()
tally = Tally()
for seed in range(first, stop):
    known = len(tally.faults)
    sweep(seed, tally, tools)
    for fault in tally.faults[known:]:
        print(fault, flush=True)
    print(f"Done with seed {seed}", file=sys.stderr)
    if seed % 5 == 0:
        jax.clear_caches()  # thousands of executables would exhaust the process's memory maps

print(f"{stop - first} measurements, {len(tally.faults)} faults")
for tool, errors in tally.errors.items():
    ok = len(tally.ok_errors(tool)) / len(errors)
    print(f"{tool:14} {len(errors):4} results, ok {ok:.1%}, covered {tally.covered(tool):.1%}")
for tool, passed in tally.passed.items():
    print(f"{tool:14} {len(passed):4} wrong models, ok and far off {sum(passed.values())}")
    print(*(f"    {words}\n" for words in passed if passed[words]), sep="", end="")
