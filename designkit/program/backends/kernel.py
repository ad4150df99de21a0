"""Runs one function of a program over samples and copies: in Python, or in machine code where that pays.

Both give the same digits, so the choice shows only in the time. A kernel runs in Python until the time spent there,
or that still to come, would have paid for compiling it. By the same rule, it is later optimised.
"""

import ctypes
import functools
import importlib
import os
import threading
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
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
_COMPILING_PER_STATEMENT, _COMPILING = 1.2e-5, 0.005
_OPTIMISING = 4  # times as long as that
_SAVED_BY_OPTIMISING = 0.5  # of the time to run
_LOADING_THE_COMPILER = 0.1
_WORTH_THREADS = 2e-3
_LONG_JOB = 5.0
_LONGEST_TURN = 0.05  # after which Python gets to see a Ctrl-C
_FEWEST_IN_LANES = 4
_ALIGNMENT = 64  # bytes, so that no vector lies in two lines of the cache
_SLOW = "This is slow because llvmlite is not installed. With it, the same results come about a hundred times sooner."

_LOCK = threading.RLock()


def record_of(variables: Sequence[Variable], precision: Precision) -> np.dtype[Any]:
    """The layout of one copy's members."""
    fields = [(variable.field, dtype_of(variable.kind, precision), variable.shape) for variable in variables]
    return np.dtype(fields, align=True)


@dataclass
class _Engine:
    """A way to run the function, with the seconds that it has taken: in all, and for one sample of one copy."""

    seconds_each: float
    machine_code: Any = None  # None for Python
    lanes: int = 1
    is_optimised: bool = False
    spent: float = 0.0


class Kernel:
    def __init__(self, function: Function, precision: Precision, record: np.dtype[Any]) -> None:
        self.function = function
        self._precision = precision
        self._record = record
        self._dtypes = [dtype_of(parameter.kind, precision) for parameter in function.parameters]
        self._written = [k for k, parameter in enumerate(function.parameters) if parameter.written]
        self._table = ctypes.c_int64 * (3 * len(function.parameters))
        self._python = _Engine(_PYTHON_PER_CALL + _PYTHON_PER_STATEMENT * function.work)
        self._compiled: dict[bool, _Engine] = {}  # by whether it runs in lanes

    def run(self, memory: Array, arguments: Sequence[Array], samples: int = 1, repeats: int = 1) -> list[Array]:
        """Call the function on each copy in `memory`, for each sample. The caller expects so many `repeats` of this.

        An argument has an axis for the samples and one for the copies, either of which may have the length 1. The
        arrays that the function writes are not passed, but returned.
        """
        arrays = self._checked(memory, arguments, samples)
        copies, done, turn = len(memory), 0, 1
        while done < samples and copies:
            engine = self._choice(copies, samples * repeats - done) or self._python
            end = min(done + turn, samples)
            if engine.machine_code:
                elapsed = self._run_compiled(engine, memory, arrays, done, end)
            else:
                elapsed = self._run_in_python(memory, arrays, done, end)
            engine.spent += elapsed
            engine.seconds_each = min(4 * engine.seconds_each, elapsed / (copies * (end - done)))
            turn = max(1, min(64 * (end - done), int((end - done) * _LONGEST_TURN / max(elapsed, 1e-9))))
            done = end
        return [arrays[k] for k in self._written]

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
            flags = array.flags
            if array.dtype != dtype or not flags.c_contiguous or not flags.aligned:
                with np.errstate(all="ignore"):
                    array = np.array(array, dtype, order="C")
            fits = array.ndim >= 2 and array.shape[0] in (1, samples) and array.shape[1] in (1, len(memory))
            if not fits or array.shape[2:] != parameter.shape:
                raise ValueError(f"`{parameter.name}` has the shape {array.shape}.")
            arrays.append(array)
        return arrays

    def _choice(self, copies: int, calls: int) -> _Engine | None:
        """The machine code for so many calls on so many copies, or None for Python."""
        in_lanes = copies >= _FEWEST_IN_LANES
        engine = self._compiled.get(in_lanes)
        if engine and engine.is_optimised:
            return engine
        compiling = _COMPILING + _COMPILING_PER_STATEMENT * self.function.length
        in_python = max(self._python.spent, copies * calls * self._python.seconds_each)
        if not engine and in_python < compiling + _LOADING_THE_COMPILER * (not _compiler.cache_info().currsize):
            return None
        if (compiler := _compiler()) is None:
            if in_python > _LONG_JOB:
                _say_why_it_is_slow()
            return None
        lanes = compiler.lanes() if in_lanes else 1
        guess = _MACHINE_PER_STATEMENT * self.function.work / lanes
        running = max(engine.spent, copies * calls * min(engine.seconds_each, 8 * guess)) if engine else 0.0
        running = max(running, copies * calls * guess)
        optimised = _SAVED_BY_OPTIMISING * running > _OPTIMISING * compiling
        if optimised or not engine:
            with _LOCK:
                source = Driver(Module(self._precision, self._record, lanes)).source(self.function)
                machine_code = compiler.compiled(source, optimised, in_lanes)
            engine = self._compiled[in_lanes] = _Engine(guess, machine_code, lanes, optimised)
        return engine

    def _run_compiled(self, engine: _Engine, memory: Array, arrays: Sequence[Array], start: int, end: int) -> float:
        """The seconds that it took."""
        entries: list[int] = []
        for array in arrays:
            shape, strides = array.shape, array.strides
            by_sample = strides[0] if shape[0] > 1 else 0
            entries += (_address(array) + start * by_sample, by_sample, strides[1] if shape[1] > 1 else 0)
        table, state, lanes = self._table(*entries), _address(memory), engine.lanes

        def run(first: int, last: int) -> None:
            frame = np.empty(lanes * self._record.itemsize + _ALIGNMENT, np.uint8) if lanes > 1 else None
            aligned = None if frame is None else -(-_address(frame) // _ALIGNMENT) * _ALIGNMENT
            engine.machine_code.run(state, aligned, first, last, end - start, table)

        began = time.perf_counter()
        groups = -(-len(memory) // lanes)
        is_long = len(memory) * (end - start) * engine.seconds_each > _WORTH_THREADS
        if not is_long or (workers := min(groups, _processors())) == 1:
            run(0, len(memory))
            return time.perf_counter() - began
        edges = [min(groups * worker // workers * lanes, len(memory)) for worker in range(workers + 1)]
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(run, edges[:-1], edges[1:]))
        return time.perf_counter() - began

    @functools.cached_property
    def _in_python(self) -> Any:
        return interpreted(self.function, self._precision)

    def _run_in_python(self, memory: Array, arrays: Sequence[Array], start: int, end: int) -> float:
        """The seconds that it took."""
        function = self._in_python
        began = time.perf_counter()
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
        return time.perf_counter() - began


def _address(array: Array) -> int:
    """The first way is several times quicker, but needs an array that has entries and may be written."""
    if array.size and array.flags.writeable:
        plain: Any = array.view(np.uint8) if array.dtype.names else array
        return ctypes.addressof(ctypes.c_char.from_buffer(plain))
    return array.ctypes.data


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
