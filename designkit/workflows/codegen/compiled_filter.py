"""A filter's exported C, compiled in double precision and loaded, to run many samples quickly."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.io.interrupts import tidying_up
from designkit.result import Result
from designkit.verify.settings import Deployment
from designkit.workflows.codegen.export import export_c

_DRIVER = """
#include "filter.c"

static State state;

void start(void) { filter_init(&state, 0); }

void run(long samples, const real *y, const real *u, const real *before, const real *seconds, real *row)
{
    for (long k = 0; k < samples; ++k, y += NY, u += NU, before += NU) {
        int failed = 0;
        if (seconds[k] == FILTER_SAMPLE_TIME) failed = filter_predict(&state, before);
#ifdef UNEVEN
        else failed = filter_advance(&state, before, seconds[k]);
#endif
        const int undone = filter_correct(&state, y, u);
        for (int i = 0; i < NX; ++i) *row++ = state.estimate[i];
        for (int j = 0; j < NY; ++j) *row++ = undone ? NAN : state.innovation[j];
        for (int i = 0; i < NX; ++i) *row++ = covariance_of(&state, i, i);
        for (int j = 0; j < NY; ++j) *row++ = undone ? NAN : state.innovation_variance[j];
        *row++ = failed || undone;
    }
}
"""


class FilterTrack(NamedTuple):
    """A row for each sample."""

    estimates: Array
    innovations: Array
    variances: Array
    innovation_variances: Array
    failed: Array


def compiled_filter(result: Result) -> Callable[[Array, Array, Array, Array], FilterTrack] | None:
    """A function of y, u, the inputs before each sample and the seconds for which they acted. None if none compiles."""
    assert result.observer is not None
    if (library := _library(result, result.observer.takes_uneven_steps)) is None:
        return None
    library.start()
    edges = np.cumsum([len(result.observer.estimates), len(result.plant.outputs)] * 2)

    def run(*signals: Array) -> FilterTrack:
        arrays = [*(np.ascontiguousarray(each, float) for each in signals), np.empty((len(signals[0]), edges[-1] + 1))]
        library.run(ctypes.c_long(len(signals[0])), *(each.ctypes for each in arrays))
        *parts, failed = np.hsplit(arrays[-1], edges)
        return FilterTrack._make([*parts, failed[:, 0] > 0])

    return run


def _library(result: Result, uneven: bool) -> ctypes.CDLL | None:
    if not (compiler := next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)):
        return None
    command = [compiler, "-std=c99", "-O1", "-shared", "-fPIC", *(["-DUNEVEN"] if uneven else []), "driver.c", "-lm"]
    with tidying_up(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            export_c(
                replace(result, deployment=Deployment(), controller=None, simulations=()),
                folder,
                name="filter",
                force=True,
            )
            Path(folder, "driver.c").write_text(_DRIVER, encoding="utf-8")
            subprocess.run([*command, "-o", "filter.so"], cwd=folder, check=True, capture_output=True)
            return ctypes.CDLL(str(Path(folder, "filter.so")))
        except (DesignError, OSError, subprocess.CalledProcessError):
            return None
