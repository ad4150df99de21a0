"""A bound on how far rounding can move a linear program's estimates from those of exact arithmetic.

Each assignment adds an error ε, which is bounded by the sizes of what it reads. The errors pass through the exact
program, so the state's error is at most Σ |Mᵏ B| ε. The sizes are bounded in the same way from the signals, and must
leave room for that error. The bound holds in any order of summation, with or without fused multiply-add.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq

from designkit.core.aliases import Array, Precision
from designkit.math.arithmetic import balls, linear
from designkit.math.proofs.impulse_sums import impulse_sums
from designkit.program.number_format import roundoff, stored
from designkit.program.program import Assign, Program, Statement, Term, flattened

_ROUNDS = 6


class Bound(NamedTuple):
    """For each estimate, upper bounds on its error and on its size."""

    errors: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class RoundingBound:
    """`limits` holds the largest size of each entry of `y`, `u` and the first `estimate`, as balls."""

    program: Program
    precision: Precision
    every: int
    limits: Mapping[str, Array]

    @cached_property
    def _lengths(self) -> dict[str, int]:
        return {name: len(each) for name, each in self.limits.items()} | {**self.program.memory, **self.program.scratch}

    @cached_property
    def _kept(self) -> list[str]:
        """The vectors that carry something from one sample to the next."""
        cleared = [each.target for each in _assignments(self.program.predict) if not each.terms]
        return ["estimate", *(name for name in self.program.memory if name not in cleared)]

    @cached_property
    def _period(self) -> list[Assign | None]:
        """From one measurement to the next. None marks a new sample's inputs."""
        predict = _assignments(self.program.predict)
        return [None, *_assignments(self.program.correct), *predict, *[None, *predict] * (self.every - 1)]

    def bound(self) -> Bound | None:
        """None where the program is not proved stable, may overflow, or errs too much for its sizes to be bounded."""
        size = sum(self._lengths[name] for name in self._kept)
        (M, driven, errors), readouts = self._linear(size)
        columns = np.hstack([M - linear.identity(size), driven, errors])
        distinct = {column: k for k, column in enumerate(dict.fromkeys(map(_unsigned, columns.T)))}
        if (sums := impulse_sums(M, np.array(list(distinct), dtype=object).T)) is None:
            return None
        sums = sums[:, [distinct[_unsigned(column)] for column in columns.T]]
        variation, by_signal, by_error = np.hsplit(sums, [size, size + driven.shape[1]])
        signals = np.concatenate([self.limits["y"], *[self.limits["u"]] * self.every, [arb(1)]])
        start, first_errors = self._start()
        peak = linear.identity(size) + variation  # |Mᵏ| is at most I and its total variation
        exact = peak @ start + by_signal @ signals
        sizes = exact * arb(1.001) + arb(1e-30)
        for _ in range(_ROUNDS):
            local, largest = self._local_errors(sizes)
            error = peak @ first_errors + by_error @ local
            if all(exact + error < sizes) and largest < float(np.finfo(self.precision).max) / 4:
                return self._at_the_estimates(readouts, error, sizes, signals, local)
            sizes = balls.each(arb.upper, exact * arb(1.001) + 2 * error)
        return None

    def _at_the_estimates(
        self, readouts: list[list[Array]], error: Array, sizes: Array, signals: Array, local: Array
    ) -> Bound:
        found = []
        for state, driven, errors in ([np.abs(part) for part in each] for each in readouts):
            size = state @ sizes + driven @ signals + errors @ local
            carry = size * arb(2 * roundoff(self.precision) * self.program.compensated)
            found.append([_upper(state @ error + errors @ local + carry), _upper(size)])
        return Bound(*np.max(found, axis=0))

    def _linear(self, size: int) -> tuple[list[Array], list[list[Array]]]:
        """The next state, and each value of the estimate, as exact matrices on the state, signals and errors."""
        signals = self._lengths["y"] + self._lengths["u"] * self.every + 1
        width = size + signals + sum(self._lengths[each.target] for each in self._period if each)
        fresh = itertools.count()

        def units(name: str, indices: Iterator[int]) -> Array:
            rows = linear.zeros(self._lengths[name], width)
            rows[range(len(rows)), list(itertools.islice(indices, len(rows)))] = fmpq(1)
            return rows

        values = {name: linear.zeros(length, width) for name, length in self._lengths.items()}
        values |= {name: units(name, fresh) for name in [*self._kept, "y"]}
        for name, vector in self.program.numbers.items():
            if vector.ndim == 1:
                values[name] = linear.zeros(len(vector), width)
                values[name][:, size + signals - 1] = balls.from_floats(vector)
        errors, readouts = itertools.count(size + signals), []
        for assign in self._period:
            if assign is None:
                values["u"] = units("u", fresh)
                continue
            total = units(assign.target, errors) + (values[assign.target] if assign.add else 0)
            for term in assign.terms:
                read = values[term.vector]
                total = total + (linear.multiply(self._exact(term), read) if term.matrix else term.sign * read)
            values[assign.target] = total
            readouts += [total] if assign.target == "estimate" else []
        cuts = [size, size + signals]
        return np.hsplit(np.vstack([values[name] for name in self._kept]), cuts), [
            np.hsplit(each, cuts) for each in readouts
        ]

    def _exact(self, term: Term) -> Array:
        matrix = balls.from_floats(self.program.numbers[term.matrix])
        return term.sign * (matrix - linear.identity(len(matrix)) if term.less_identity else matrix)

    def _start(self) -> tuple[Array, Array]:
        """The state's size and its error, once the program is initialised."""
        sizes = self._sizes({"estimate": self.limits["estimate"]})
        errors = {name: 0 * sizes[name] for name in self._kept}
        errors["estimate"] = sizes["estimate"] * arb(roundoff(self.precision))
        for assign in _assignments(self.program.init):
            sizes[assign.target], local = self._assigned(assign, sizes)
            errors[assign.target] = local + sizes[assign.target] * arb(2 * roundoff(self.precision))
        return np.concatenate([sizes[name] for name in self._kept]), np.concatenate(list(errors.values()))

    def _sizes(self, state: Mapping[str, Array]) -> dict[str, Array]:
        sizes = {name: np.full(length, arb(0)) for name, length in self._lengths.items()}
        sizes |= {
            name: np.abs(balls.from_floats(each)) for name, each in self.program.numbers.items() if each.ndim == 1
        }
        return sizes | {"y": self.limits["y"], "u": self.limits["u"]} | dict(state)

    def _local_errors(self, state: Array) -> tuple[Array, float]:
        """The error of each entry of each assignment, and the largest number that any of them holds."""
        parts = np.split(state, np.cumsum([self._lengths[name] for name in self._kept])[:-1])
        sizes, errors, largest = self._sizes(dict(zip(self._kept, parts, strict=True))), [], 0.0
        for assign in filter(None, self._period):
            sizes[assign.target], error = self._assigned(assign, sizes)
            errors.append(error)
            largest = max(largest, *_upper(sizes[assign.target]))
        return np.concatenate(errors), largest

    def _assigned(self, assign: Assign, sizes: Mapping[str, Array]) -> tuple[Array, Array]:
        """The size of the result, and its error."""
        unit, length = arb(roundoff(self.precision)), self._lengths[assign.target]
        total, error, count = np.full(length, arb(0)), np.full(length, arb(0)), np.zeros(length, dtype=int)
        multiplied = np.zeros(length, dtype=bool)
        for term in assign.terms:
            # A signal or a constant was rounded on its way in, and an estimate is read without its carry.
            inexact = term.vector in ("y", "u", *self.program.numbers) or (
                term.vector == "estimate" and self.program.compensated
            )
            size = sizes[term.vector] * (1 + 2 * unit * int(inexact))
            if term.matrix:
                kept = stored(self.program.matrix(term), self.precision)
                # The design's own floats are rounded too, and act on a deviation from the operating point.
                slip = np.abs(balls.from_floats(kept) - self._exact(term))
                slip += np.abs(balls.from_floats(self.program.numbers[term.matrix])) * arb(2 * roundoff("float64"))
                error, size = error + slip @ size, np.abs(balls.from_floats(kept)) @ size
                count, multiplied = (
                    count + (kept != 0).sum(axis=1),
                    multiplied | ~np.isin(np.abs(kept), (0, 1)).all(axis=1),
                )
            else:
                count = count + 1
            total, error = total + size, error + size * unit * int(inexact)
        roundings = np.maximum(count - 1 + multiplied, 0).astype(object)
        error = error + total * (roundings * unit) / (1 - roundings * unit)
        error = error + (2 * count + 4).astype(object) * arb(float(np.finfo(self.precision).tiny))  # underflow
        if assign.add:
            carried = assign.target == "estimate" and self.program.compensated
            before = sizes[assign.target]
            error = error + (total + error + (2 * unit * before if carried else before)) * unit * (count > 0).astype(
                int
            ).astype(object)
            total = total + before
        return total + error, error


def _assignments(statements: Sequence[Statement]) -> list[Assign]:
    return [each for each in flattened(statements) if isinstance(each, Assign)]


def _unsigned(column: Array) -> tuple[Any, ...]:
    return tuple(-column if next((entry for entry in column if entry), 0) < 0 else column)


def _upper(sizes: Array) -> Array:
    return np.nextafter([float(arb(each).upper()) for each in sizes], np.inf)
