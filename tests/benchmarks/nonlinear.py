"""The nonlinear rank test on the public models: beside SymPy's Lie derivatives, and beside a cold check."""

import json
import multiprocessing
import statistics
import subprocess
import sys
import time

from sympy.core.cache import clear_cache

import designkit as dk
from tests.benchmarks.speed import cold_check
from tests.nonlinear_models import MODELS, design_of, lie_rank

SLOW_PEER = 10  # seconds, from which the speed-up has its target
LEAST_SPEEDUP = 100
SHORT_LIMIT = 1.5  # seconds for the peer, where designkit is so quick that the target is met whatever the peer takes
MOST_COLD_CHECKS = 3
STUDY = "import json, sys, designkit.cli, designkit as dk; dk.run(json.loads(sys.argv[1])).to_dict()"


def timed(call, *arguments, **keys):
    clear_cache()
    start = time.perf_counter()
    return call(*arguments, **keys), time.perf_counter() - start


def peer(model, limit):
    """It is stopped after so many seconds, and its time is then a lower bound."""
    with multiprocessing.Pool(1) as pool:
        pool.apply(timed, (lie_rank, MODELS["bearings_only_straight"]))  # its imports are not timed
        try:
            (rank, _), seconds = pool.apply_async(timed, (lie_rank, model)).get(limit)
        except multiprocessing.TimeoutError:
            return None, limit
    return rank, seconds


def main():
    """The study is a process of its own, with its certificates."""
    print(f"{'model':28}{'rank':>9}{'designkit':>11}{'SymPy':>10}{'speed-up':>10}{'study, in cold checks':>23}")
    met, unit = True, statistics.median(timed(cold_check()[0])[1] for _ in range(3))
    for name, model in MODELS.items():
        design = design_of(model)
        plant = dk.Plant.from_equations(**design["plant"], parameters=design["parameters"])
        rank, ours = timed(lambda plant=plant: plant.nonlinear_observability().rank)
        other, theirs = peer(model, SHORT_LIMIT if LEAST_SPEEDUP * ours < SLOW_PEER else 1.01 * LEAST_SPEEDUP * ours)
        study = timed(subprocess.run, [sys.executable, "-c", STUDY, json.dumps(design)], check=True)[1] / unit
        missed = (theirs > SLOW_PEER and theirs / ours < LEAST_SPEEDUP) or study > MOST_COLD_CHECKS
        faults = ["DISAGREE"] * (other not in (None, rank)) + ["MISSED"] * missed
        bound, order = ">" if other is None else "", plant.nonlinear_observability().order
        figures = f"{ours:9.3f} s{f'{bound}{theirs:.2f}':>8} s{f'{bound}{theirs / ours:.0f}×':>10}{study:23.1f}"
        print(f"{name:28}{f'{rank} of {order}':>9}{figures}  {' '.join(faults) or 'met'}", flush=True)
        met &= not faults
    return met
