"""A bound on how far rounding can move a linear program's estimates from those of exact arithmetic.

Each operation adds an error ε, which is bounded by the sizes of what it reads. The errors pass through the exact
program, so the state's error is at most Σ |Mᵏ B| ε. The sizes are bounded in the same way from the signals, and must
leave room for that error.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls, linear
from designkit.math.proofs.impulse_sums import impulse_sums
from designkit.program.backends.rounding import Bounded, RoundingRun, readable
from designkit.program.calls import Calls
from designkit.program.graph.statements import Function
from designkit.program.number_format import roundoff
from designkit.program.program import Program

_ROUNDS = 6
_REMEMBERED = ("delayed", "past", "sent", "integral")  # by the delays and by a controller

Entry = tuple[str, tuple[int, ...]]


class Bound(NamedTuple):
    """For each estimate, upper bounds on its error and on its size."""

    errors: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class RoundingBound:
    """`limits` holds the largest size of each entry of `y`, `u` and the first `estimate`, as balls.

    Its `bound` raises NotImplementedError for a program that is not linear.
    """

    program: Program
    every: int
    limits: Mapping[str, Array]

    @cached_property
    def _functions(self) -> dict[str, Function]:
        return {function.name: function for function in Calls(self.program).as_exported()}

    @property
    def _is_compensated(self) -> bool:
        return "carry" in self.program and "carry" in self.program.belief

    @cached_property
    def _kept(self) -> list[Entry]:
        """The entries that carry something from one sample to the next."""
        names = [name for name in (*self.program.belief, *_REMEMBERED) if name in self.program and name != "carry"]
        names += ["last_input"] if self.program.steering and "last_input" in self.program else []
        return [(name, index) for name in names for index in np.ndindex(self.program[name].shape)]

    @cached_property
    def _signals(self) -> Array:
        """The sizes of the outputs, of each sample's inputs, and of the number 1."""
        return np.concatenate([self.limits["y"], *[self.limits["u"]] * self.every, [arb(1)]])

    @property
    def _shown(self) -> int:
        """The number of values that are bounded."""
        return self.program.order

    @property
    def size(self) -> int:
        return len(self._kept)

    def bound(self) -> Bound | None:
        """None where the program is not proved stable, may overflow, or errs too much for its sizes to be bounded."""
        size = len(self._kept)
        start, first_errors = self._start()
        (M, driven, errors), readouts = self._linear(start)
        columns = np.hstack([M - linear.identity(size), driven, errors])
        distinct = {column: k for k, column in enumerate(dict.fromkeys(map(_unsigned, columns.T)))}
        if (sums := impulse_sums(M, np.array(list(distinct), dtype=object).T)) is None:
            return None
        sums = sums[:, [distinct[_unsigned(column)] for column in columns.T]]
        variation, by_signal, by_error = np.hsplit(sums, [size, size + driven.shape[1]])
        peak = linear.identity(size) + variation  # |Mᵏ| is at most I and its total variation
        exact = peak @ start + by_signal @ self._signals
        sizes = exact * arb(1.001) + arb(1e-30)
        for _ in range(_ROUNDS):
            run = self._period(sizes)
            local = np.array(run.errors, dtype=object)
            error = peak @ first_errors + by_error @ local
            if all(exact + error < sizes) and run.largest < float(np.finfo(self.program.precision).max) / 4:
                return self._at_the_estimates(readouts, error, sizes, local)
            sizes = balls.each(arb.upper, exact * arb(1.001) + 2 * error)
        return None

    def _at_the_estimates(
        self, readouts: tuple[list[int], list[Array]], error: Array, sizes: Array, local: Array
    ) -> Bound:
        entries, (state, driven, errors) = readouts[0], map(np.abs, readouts[1])
        size = state @ sizes + driven @ self._signals + errors @ local
        carry = size * arb(2 * roundoff(self.program.precision) * (self._is_compensated))
        found = np.zeros((2, self._shown))
        for row, values in zip(found, (state @ error + errors @ local + carry, size), strict=True):
            np.maximum.at(row, entries, _upper(values))
        return Bound(*found)

    def _new_run(self, width: int = 0) -> RoundingRun:
        known = len(self._kept) + len(self._signals)
        run = RoundingRun(self.program.precision, self._is_compensated, known, width)
        run.state = {variable.name: {} for variable in self.program.members}
        return run

    def _start(self) -> tuple[Array, Array]:
        """The state's size and its error, once the program is initialised."""
        run = self._new_run()
        run.settles = False
        run.call(self._functions["init"], [passed([run.signal(size, 0) for size in self.limits["estimate"]])])
        values = self._values(run)
        return np.array([value.size for value in values]), np.array([value.error or arb(0) for value in values])

    def _values(self, run: RoundingRun) -> list[Bounded]:
        return [run.constant(readable(run.state[name][index])) for name, index in self._kept]

    def _begun(self, sizes: Array, width: int) -> RoundingRun:
        """At the start of a period. What is not kept starts at zero if it ends there, or else is not read."""
        run = self._new_run(width)
        for name in ("pending", "phase", "status"):
            if name in self.program:
                zero = 0.0 if self.program[name].kind == "real" else 0
                run.state[name] = dict.fromkeys(np.ndindex(self.program[name].shape), zero)
        for column, ((name, index), size) in enumerate(zip(self._kept, sizes, strict=True)):
            run.state[name][index] = Bounded(size, None, run.column(column))
        return run

    def _period(self, sizes: Array, width: int = 0) -> RoundingRun:
        """From one measurement to the next."""
        run, columns = self._begun(sizes, width), itertools.count(len(self._kept))
        y = passed([run.settled(run.signal(size, next(columns))) for size in self.limits["y"]])
        for _ in range(self.every):
            u = passed([run.settled(run.signal(size, next(columns)))._replace(bare=True) for size in self.limits["u"]])
            run.predicts = False
            run.call(self._functions["correct"], [y, u])
            run.estimates += [(index[0], run.constant(value)) for index, value in run.state["estimate"].items()]
            run.predicts = True
            run.call(self._functions["predict"], [u])
        if any(value != 0 for name in ("pending", "phase") for value in run.state.get(name, {}).values()):
            raise NotImplementedError("The bound on rounding needs a program that ends each period as it began it.")
        return run

    def _linear(self, sizes: Array) -> tuple[list[Array], tuple[list[int], list[Array]]]:
        """The next state, and each value of the estimate, as exact matrices on the state, signals and errors."""
        cuts = [len(self._kept), len(self._kept) + len(self._signals)]
        run = self._period(sizes, cuts[1] + len(self._period(sizes).errors))

        def matrices(values: Sequence[Bounded]) -> list[Array]:
            return np.hsplit(np.array([value.form.entries() for value in values], dtype=object), cuts)

        entries, values = zip(*run.estimates, strict=True)
        return matrices(self._values(run)), (list(entries), matrices(values))


def passed(values: Sequence[Bounded]) -> tuple[dict[tuple[int, ...], Bounded], tuple[int, ...]]:
    """An array, as a function takes it."""
    return {(index,): value for index, value in enumerate(values)}, ()


def _unsigned(column: Array) -> tuple[Any, ...]:
    return tuple(-column if next((entry for entry in column if entry), 0) < 0 else column)


def _upper(sizes: Array) -> Array:
    return np.nextafter([float(arb(size).upper()) for size in sizes], np.inf)
