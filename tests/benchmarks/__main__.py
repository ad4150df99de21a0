"""Measure designkit beside its peers. It exits with 1 where answers disagree or a target is missed."""

import argparse
import importlib
import sys
import time
import warnings

from tests.benchmarks.timing import OPTIONS

PARTS = ("speed", "large", "filters", "exported", "replays", "fitting", "ranges", "growth", "accuracy", "nonlinear")


def run(part):
    start = time.perf_counter()
    met = importlib.import_module(f"tests.benchmarks.{part}").main()
    print(f"The part `{part}` took {time.perf_counter() - start:.0f} s.\n", flush=True)
    return met


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("-k", dest="words", action="append", help="only the comparisons whose row has this text")
    parser.add_argument("--cpu", action="store_true", help="compare CPU times, for a machine that is busy")
    parser.parse_args(namespace=OPTIONS)
    if unknown := set(OPTIONS.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    with warnings.catch_warnings(action="ignore"):
        met = [run(part) for part in OPTIONS.parts or PARTS]
    sys.exit(0 if all(met) else 1)
