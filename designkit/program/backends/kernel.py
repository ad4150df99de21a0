"""Runs one function of a program over samples and copies: in Python, or in machine code where that pays.

Both give the same digits, so the choice shows only in the time. A kernel runs in Python until the time spent there,
with that still to come, would have paid for compiling it.
"""

import functools
import importlib
import os
import threading
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.program.backends.llvm.driver import Driver
from designkit.program.backends.llvm.module import Module
from designkit.program.backends.python import interpreted
from designkit.program.graph.statements import Function
from designkit.program.graph.variables import Variable
from designkit.program.number_format import dtype_of

# Seconds, as measured on a desktop processor. Only their ratios matter.
_PYTHON_PER_STATEMENT, _PYTHON_PER_CALL = 4e-8, 4e-6
_MACHINE_PER_STATEMENT = 3e-10
_COMPILING_PER_STATEMENT, _COMPILING = 3e-5, 0.02
_LOADING_THE_COMPILER = 0.1
_WORTH_THREADS = 2e-3
_LONG_JOB = 5.0
_LONGEST_TURN = 0.05  # after which Python gets to see a Ctrl-C
_FEWEST_IN_LANES = 4
_SLOW = "This is slow because llvmlite is not installed. With it, the same results come about a hundred times sooner."

_LOCK = threading.RLock()


def record_of(variables: Sequence[Variable], precision: Precision) -> np.dtype[Any]:
    """The layout of one copy's members."""
    fields = [(variable.field, dtype_of(variable.kind, precision), variable.shape) for variable in variables]
    return np.dtype(fields, align=True)


class Kernel:
    def __init__(self, function: Function, precision: Precision, record: np.dtype[Any]) -> None:
        self.function = function
        self._precision = precision
        self._record = record
        self._dtypes = [dtype_of(parameter.kind, precision) for parameter in function.parameters]
        self._machine_code: dict[bool, tuple[Any, int]] = {}  # by whether it runs in lanes
        self._spent = 0.0  # in Python
        self._each = _PYTHON_PER_CALL + _PYTHON_PER_STATEMENT * function.work

    def run(self, memory: Array, arguments: Sequence[Array], samples: int = 1, repeats: int = 1) -> list[Array]:
        """Call the function on each copy in `memory`, for each sample. The caller expects so many `repeats` of this.

        An argument has an axis for the samples and one for the copies, either of which may have the length 1. The
        arrays that the function writes are not passed, but returned.
        """
        arrays = self._checked(memory, arguments, samples)
        done, turn = 0, 1
        while done < samples and len(memory):
            end = min(done + turn, samples)
            machine_code = self._choice(len(memory), (samples - done) * repeats)
            if machine_code and samples * len(memory) * self.function.work * _MACHINE_PER_STATEMENT < _LONGEST_TURN:
                end = min(max(end, done + 64), samples)
            began = time.perf_counter()
            if machine_code:
                self._run_compiled(*machine_code, memory, arrays, done, end)
            else:
                self._run_in_python(memory, arrays, done, end)
            elapsed = time.perf_counter() - began
            if not machine_code:
                self._spent += elapsed
                self._each = min(4 * self._each, max(self._each, elapsed / (len(memory) * (end - done))))
            turn = max(1, min(8 * (end - done), int((end - done) * _LONGEST_TURN / max(elapsed, 1e-9))))
            done = end
        return [array for array, parameter in zip(arrays, self.function.parameters, strict=True) if parameter.written]

    def _checked(self, memory: Array, arguments: Sequence[Array], samples: int) -> list[Array]:
        """Machine code trusts every type, shape and stride, so none is taken on trust here."""
        if memory.dtype != self._record or memory.ndim != 1 or not memory.flags.carray:
            raise ValueError("The memory is not that of this program.")
        given = iter(arguments)
        arrays = []
        for parameter, dtype in zip(self.function.parameters, self._dtypes, strict=True):
            if parameter.written:
                arrays.append(np.empty((samples, len(memory), *parameter.shape), dtype))
                continue
            array = next(given)
            if array.dtype != dtype or not array.flags.c_contiguous or not array.flags.aligned:
                with np.errstate(all="ignore"):
                    array = np.array(array, dtype, order="C")
            fits = array.ndim >= 2 and array.shape[0] in (1, samples) and array.shape[1] in (1, len(memory))
            if not fits or array.shape[2:] != parameter.shape:
                raise ValueError(f"`{parameter.name}` has the shape {array.shape}.")
            arrays.append(array)
        return arrays

    def _choice(self, copies: int, calls: int) -> tuple[Any, int] | None:
        """The machine code and its number of lanes, or None for Python."""
        in_lanes = copies >= _FEWEST_IN_LANES
        if in_lanes in self._machine_code:
            return self._machine_code[in_lanes]
        in_python = self._spent + copies * calls * self._each
        compiling = _COMPILING + _COMPILING_PER_STATEMENT * self.function.length
        if in_python < compiling + _LOADING_THE_COMPILER * (not _compiler.cache_info().currsize):
            return None
        with _LOCK:
            if (compiler := _compiler()) is None:
                if in_python > _LONG_JOB:
                    _say_why_it_is_slow()
                return None
            lanes = compiler.lanes() if in_lanes else 1
            source = Driver(Module(self._precision, self._record, lanes)).source(self.function)
            self._machine_code[in_lanes] = (compiler.compiled(source), lanes)
        return self._machine_code[in_lanes]

    def _run_compiled(
        self, machine_code: Any, lanes: int, memory: Array, arrays: Sequence[Array], start: int, end: int
    ) -> None:
        entries = []
        for array in arrays:
            by_sample = array.strides[0] if array.shape[0] > 1 else 0
            entries += [_address(array) + start * by_sample, by_sample, array.strides[1] if array.shape[1] > 1 else 0]
        table = np.array(entries, np.int64)

        def run(first: int, last: int) -> None:
            frame = np.empty(lanes, self._record) if lanes > 1 else memory
            machine_code.run(_address(memory), _address(frame), first, last, end - start, _address(table))

        groups = -(-len(memory) // lanes)
        is_long = groups * (end - start) * self.function.work * _MACHINE_PER_STATEMENT > _WORTH_THREADS
        if not is_long or (workers := min(groups, _processors())) == 1:
            run(0, len(memory))
            return
        edges = [min(groups * worker // workers * lanes, len(memory)) for worker in range(workers + 1)]
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(run, edges[:-1], edges[1:]))

    @functools.cached_property
    def _in_python(self) -> Any:
        return interpreted(self.function, self._precision)

    def _run_in_python(self, memory: Array, arrays: Sequence[Array], start: int, end: int) -> None:
        function = self._in_python
        members = [(variable, memory[variable.field]) for variable in self.function.shared]
        numbers = [(variable.name, field) for variable, field in members if not variable.shape]
        with np.errstate(all="ignore"):
            for copy in range(len(memory)):
                state = SimpleNamespace(model=SimpleNamespace())
                for variable, field in members:
                    setattr(state if variable.storage == "state" else state.model, variable.name, field[copy])
                own = [array[:, copy if array.shape[1] > 1 else 0] for array in arrays]
                first = [state] if members else []
                for sample in range(start, end):
                    function(*first, *[rows[sample if len(rows) > 1 else 0] for rows in own])
                for name, field in numbers:
                    field[copy] = getattr(state, name)


def _address(array: Array) -> int:
    return array.__array_interface__["data"][0]


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _compiler() -> ModuleType | None:
    try:
        return importlib.import_module("designkit.program.backends.llvm.jit")
    except (ImportError, OSError):
        return None


@functools.cache
def _say_why_it_is_slow() -> None:
    warnings.warn(_SLOW, stacklevel=1)
