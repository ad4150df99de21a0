"""Times pieces of work beside their peers, and prints the ratios."""

import gc
import os
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from sympy.core.cache import clear_cache

from designkit.math.arithmetic.eigensystem import eigensystem
from designkit.program.backends.llvm import jit

SECONDS_TO_REPEAT = 1.5
MOST_REPEATS = 9
OPTIONS = SimpleNamespace(words=[], cpu=False)


class Row(NamedTuple):
    """`prepare` gives the two calls to time, and a test of whether their answers agree.

    The `target` is the least speed-up. A slow peer does only a `share` of the work, and its time is scaled up.
    """

    work: str
    peer: str
    prepare: Callable
    target: float
    share: float = 1.0


def clock():
    if not OPTIONS.cpu:
        return time.perf_counter()
    return time.process_time() + os.times().children_user + os.times().children_system


def timed(calls):
    """The calls take turns, with nothing left of earlier ones in a cache. For each, its median time and its answer."""
    times, answers = [[] for _ in calls], [None for _ in calls]
    for _ in range(MOST_REPEATS):
        for index, call in enumerate(calls):
            if sum(times[index]) < SECONDS_TO_REPEAT:
                clear_cache()
                jit.compiled.cache_clear()
                eigensystem(np.eye(1))  # which remembers its latest matrix
                gc.collect()
                start = clock()
                answers[index] = call()
                times[index].append(clock() - start)
    return [float(np.median(own)) for own in times], answers


def ratio(speedup):
    size = max(speedup, 1 / speedup)
    return f"{size:.{(size < 100) + (size < 3)}f}× {'faster' if speedup >= 1 else 'slower'}"


def is_chosen(title):
    return all(word in title for word in OPTIONS.words)


def compared(rows):
    """Whether all agree and meet their targets."""
    print(f"{'work':36}{'designkit':>11}  {'peer':24}{'':>9}{'ratio':>15}{'target':>15}")
    passed = True
    for work, peer, prepare, target, share in (row for row in rows if is_chosen(f"{row.work} {row.peer}")):
        *calls, agree = prepare()
        (ours, theirs), answers = timed(calls)
        theirs /= share
        faults = ["DISAGREE"] * (not agree(*answers)) + ["MISSED"] * (theirs / ours < target)
        figures = f"{ours:9.3f} s  {peer:24}{theirs:7.3f} s{ratio(theirs / ours):>15}{ratio(target):>15}"
        print(f"{work:36}{figures}  {' '.join(faults) or 'agree, met'}", flush=True)
        passed &= not faults
    return passed
