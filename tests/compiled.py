"""An exported observer, compiled strictly and called from Python."""

import ctypes
import itertools
import re
import subprocess

import numpy as np

import designkit as dk
from tests.examples import program

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wdouble-promotion"]
_NUMBERS = itertools.count()  # a library is loaded only once from one path
_DRIVER = """
#include "o.h"
o_state state;
void start(const o_real *estimate) { o_init(&state, estimate); }
void copy_estimate(o_real *estimate) { for (int i = 0; i < O_NX; ++i) estimate[i] = state.estimate[i]; }
void run(long samples, long stride, const o_real *rows, o_real *estimates)
{
    for (long k = 0; k < samples; ++k)
        o_step(&state, rows + k * stride, rows + k * stride + O_NY, estimates + (stride ? k * O_NX : 0));
}
"""


_WITH_A_MODEL = """
o_model model;
void use_a_copy(void) { model = *state.model; state.model = &model; }
void use_the_schedule(void) { state.model = &model; }
"""


def pointer(array):
    return None if array is None else array.ctypes.data_as(ctypes.c_void_p)


class Compiled:
    def __init__(self, subject, folder, *flags, **options):
        self.result, folder = dk.Result.of(subject), folder / str(next(_NUMBERS))
        self.header = dk.export_c(subject, folder, name="o", **options)[0].read_text(encoding="utf-8")
        (folder / "driver.c").write_text(_DRIVER + (_WITH_A_MODEL if "o_model" in self.header else "char model;\n"))
        command = [program("gcc"), *STRICT, "-O1", *flags, "-shared", "-fPIC", *folder.glob("*.c"), "-lm", "-o", "o.so"]
        subprocess.run(command, cwd=folder, check=True)
        self.library, self.real = ctypes.CDLL(str(folder / "o.so")), self.result.precision
        self.state, self.model = (ctypes.byref(ctypes.c_char.in_dll(self.library, each)) for each in ("state", "model"))
        self.order = len(self.result.observer.estimates)
        self.start()

    def start(self, estimate=None):
        self.library.start(pointer(None if estimate is None else np.array(estimate, self.real)))

    def run(self, rows):
        """The estimates for rows of [y, u]."""
        rows, estimates = np.ascontiguousarray(rows, self.real), np.zeros((len(rows), self.order), self.real)
        self.library.run(*map(ctypes.c_long, rows.shape), pointer(rows), pointer(estimates))
        return estimates.astype(float)

    def hold(self, row, samples):
        """The last estimate, with the same [y, u] throughout."""
        row, estimate = np.array(row, self.real), np.zeros(self.order, self.real)
        self.library.run(ctypes.c_long(samples), ctypes.c_long(0), pointer(row), pointer(estimate))
        return estimate.astype(float)

    def control(self):
        u = np.zeros(len(self.result.plant.inputs), self.real)
        self.library.o_control(self.state, pointer(u))
        return u

    def schedule(self, **values):
        """The status. The observer goes on with the new model."""
        names = re.findall(r"O_P_(\w+),", self.header)
        nominal = (ctypes.c_double * len(names)).in_dll(self.library, "o_nominal")
        p = np.array([values.get(name, each) for name, each in zip(names, nominal, strict=True)], float)
        status = self.library.o_schedule(pointer(p), self.model)
        self.library.use_the_schedule()
        return status

    def members(self):
        """The scheduled model's, by name."""
        struct = re.search(r"typedef struct \{(.*?)\} o_model", self.header, re.DOTALL)[1]
        shapes = {name: eval(size.replace("][", ",")) for name, size in re.findall(r"o_real (\w+)(\[.*\]);", struct)}
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        numbers = (np.ctypeslib.as_ctypes_type(np.dtype(self.real)) * sum(sizes)).in_dll(self.library, "model")
        parts = np.split(np.array(numbers, float), np.cumsum(sizes)[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}


class CompiledLoop(Compiled):
    def _array(self, values):
        return None if values is None else np.array(values, self.real)

    def init_at(self, y, u):
        y, u = self._array(y), self._array(u)
        self.library.o_init_at(self.state, pointer(y), pointer(u))

    def loop(self, y, r):
        """The input and the status."""
        y, r, u = self._array(y), self._array(r), np.zeros(len(self.result.plant.inputs), self.real)
        status = self.library.o_loop(self.state, pointer(y), pointer(r), pointer(u))
        return u.astype(float), status

    def estimate(self):
        estimate = np.zeros(self.order, self.real)
        self.library.copy_estimate(pointer(estimate))
        return estimate.astype(float)
