"""Runs one function of a program over samples and copies: in Python, or in machine code where that pays.

Both give the same digits, so the choice shows only in the time. A kernel runs in Python until the time spent there,
or that still to come, would have paid for compiling it. By the same rule, it is later optimised.
"""

import contextlib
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
_SHORT_CALLS = 100  # after which the choice of an engine is made anew
_ALIGNMENT = 64  # bytes, so that no vector lies in two lines of the cache
_SLOW = "This is slow because llvmlite is not installed. With it, the same results come about a hundred times sooner."

_BYTE = np.dtype(np.uint8)
_AS_IT_IS = contextlib.nullcontext()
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


class _ShortCall:
    """One sample in machine code, on arrays of its own. So their shapes are checked and their addresses found once."""

    def __init__(self, engine: _Engine, memory: Array, arrays: Sequence[Array], written: Sequence[int]) -> None:
        own = [array.copy() for array in arrays]
        self._engine = engine
        self._read = [array for k, array in enumerate(own) if k not in written]
        self._written = [own[k] for k in written]
        self._table = _table_of(own, 0)
        self._frame, self._aligned = _frame_for(memory, engine.lanes)
        self._may_overflow = any(array.dtype != float for array in self._read)

    def run(self, memory: Array, arguments: Sequence[Array]) -> list[Array]:
        with np.errstate(all="ignore") if self._may_overflow else _AS_IT_IS:
            for own, given in zip(self._read, arguments, strict=True):
                own[...] = given
        began = time.perf_counter()
        self._engine.machine_code.run(_address(memory), self._aligned, 0, len(memory), 1, self._table)
        self._engine.spent += time.perf_counter() - began
        return [array.copy() for array in self._written]


class Kernel:
    def __init__(self, function: Function, precision: Precision, record: np.dtype[Any]) -> None:
        self.function = function
        self.results = [parameter.name for parameter in function.parameters if parameter.written]
        self._precision = precision
        self._record = record
        self._dtypes = [dtype_of(parameter.kind, precision) for parameter in function.parameters]
        self._written = [k for k, parameter in enumerate(function.parameters) if parameter.written]
        self._python = _Engine(_PYTHON_PER_CALL + _PYTHON_PER_STATEMENT * function.work)
        self._compiled: dict[bool, _Engine] = {}  # by whether it runs in lanes
        self._latest = threading.local()  # each thread's short call, its shapes, and how often it may still serve

    def run(
        self, memory: Array, arguments: Sequence[Array], samples: int = 1, repeats: int = 1, spare: int = 0
    ) -> list[Array]:
        """Call the function on each copy in `memory`, for each sample. The caller expects so many `repeats` of this.

        An argument has an axis for the samples and one for the copies, either of which may have the length 1. The
        arrays that the function writes are not passed, but returned, with so many `spare` samples at their ends.
        """
        if memory.dtype != self._record or memory.ndim != 1 or not memory.flags.carray:
            raise ValueError("The memory is not that of this program.")
        latest, shapes = self._latest, (samples, spare, len(memory), *[array.shape for array in arguments])
        if getattr(latest, "shapes", None) == shapes and latest.uses:
            latest.uses -= 1
            return latest.call.run(memory, arguments)
        arrays = self._checked(memory, arguments, samples, spare)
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
            if samples == 1 and engine.machine_code and copies * engine.seconds_each < _WORTH_THREADS:
                latest.call = _ShortCall(engine, memory, arrays, self._written)
                latest.shapes, latest.uses = shapes, _SHORT_CALLS
        return [arrays[k] for k in self._written]

    def _checked(self, memory: Array, arguments: Sequence[Array], samples: int, spare: int) -> list[Array]:
        """Machine code trusts every type, shape and stride, so none is taken on trust here."""
        given = iter(arguments)
        arrays = []
        for parameter, dtype in zip(self.function.parameters, self._dtypes, strict=True):
            if parameter.written:
                arrays.append(np.zeros((samples + spare, len(memory), *parameter.shape), dtype))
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
        table, state, lanes = _table_of(arrays, start), _address(memory), engine.lanes

        def run(first: int, last: int) -> None:
            _frame, aligned = _frame_for(memory, lanes)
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


def _table_of(arrays: Sequence[Array], start: int) -> Any:
    """What the driver needs to know of each array, from this sample on."""
    entries: list[int] = []
    for array in arrays:
        shape, strides = array.shape, array.strides
        by_sample = strides[0] if shape[0] > 1 else 0
        entries += (_address(array) + start * by_sample, by_sample, strides[1] if shape[1] > 1 else 0)
    return (ctypes.c_int64 * len(entries))(*entries)


def _frame_for(memory: Array, lanes: int) -> tuple[Array, int]:
    """Room for a group's records, and an aligned address in it. That is valid while the array is kept."""
    frame = np.empty(lanes * memory.itemsize + _ALIGNMENT, np.uint8)
    return frame, -(-_address(frame) // _ALIGNMENT) * _ALIGNMENT


def _address(array: Array) -> int:
    """The first way is several times quicker, but needs an array that has entries and may be written."""
    if array.size and array.flags.writeable:
        plain: Any = array.view(_BYTE) if array.dtype.names else array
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
