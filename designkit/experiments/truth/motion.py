"""A true plant's equations as functions of rows, with one row for each run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.truth import stepping
from designkit.model.model import Model
from designkit.program.equations import Equations, Point, driven_equations
from designkit.program.graph.code import Code, vector
from designkit.program.graph.nodes import Value
from designkit.program.graph.variables import Variable, argument, result
from designkit.program.rows import RowFunction


class Drive(NamedTuple):
    """What acts on the plant during one sample. Each has a row for each run, or one for them all."""

    sample: Any  # its number
    u: Array
    disturbances: Array  # the coefficients of a polynomial in the sample's fraction, from the constant up
    faults: Array
    noise: Array  # those of Legendre polynomials: on the disturbances, the wandering biases, and perhaps each rate


@dataclass(frozen=True, eq=False)
class Motion:
    """The `model` has numbers for its parameters. Time is counted in fractions of a sample."""

    model: Model
    period: float
    wandering: Sequence[int]  # the biases that G's columns beyond the disturbances' move
    _functions: dict[Any, RowFunction] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Motion, (self.model, self.period, self.wandering)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @cached_property
    def _equations(self) -> Equations:
        return driven_equations(self.model)

    def outputs(self, drive: Drive, part: float, x: Array, repeats: int) -> Array:
        def formulas(code: Code, own: Drive, part: Value, x: Array) -> list[Array]:
            return [self._equations.outputs(code, self._point(own, part, x)[0])]

        return self._run("outputs", formulas, drive, [[part], x], [(len(self.model.h),)], repeats)[0]

    def next_state(self, drive: Drive, x: Array, repeats: int) -> Array:
        """Of a discrete plant."""

        def formulas(code: Code, own: Drive, x: Array) -> list[Array]:
            return [self._rates(code, own, 0.0, x)]

        return self._run("next_state", formulas, drive, [x], [x.shape[1:]], repeats)[0]

    def slopes(self, drive: Drive, part: Any, x: Array) -> Array:
        """The Jacobian of the rates, in 1/s, with a zero for each entry that is not finite."""

        def formulas(code: Code, own: Drive, part: Value, x: Array) -> list[Array]:
            return [self._slopes(code, own, part, x)]

        slopes = self._run("slopes", formulas, drive, [part, x], [x.shape[1:] * 2], 1)[0]
        return np.nan_to_num(slopes, posinf=0, neginf=0).clip(-1e100, 1e100)

    def integrated(
        self, method: stepping.Method, drive: Drive, task: stepping.Task, state: Sequence[Array], repeats: int
    ) -> list[Array]:
        """What the task leaves of the `state`, which is x, its peaks and the progress."""

        def formulas(code: Code, own: Drive, task: Array, *state: Array) -> list[Array]:
            per_sample = stepping.Field(
                lambda part, x: self._rates(code, own, part, x) * self.period,
                lambda part, x: self._slopes(code, own, part, x) * self.period,
            )
            buffers = [code.local("state", values) for values in state]
            stepping.integrate(code, method, per_sample, stepping.Task(*task), *buffers)
            return [buffer.values() for buffer in buffers]

        return self._run(method, formulas, drive, [[task], *state], [part.shape[1:] for part in state], repeats)

    def _run(
        self, name: Any, formulas: Any, drive: Drive, further: list[Any], shapes: list[tuple[int, ...]], repeats: int
    ) -> list[Array]:
        key = (name, drive.noise.shape[1:])
        if key not in self._functions:
            count = len(drive)
            arguments = [_argument(k, rows) for k, rows in enumerate([*drive, *further])]
            results = [result(f"result{k}", *shape) for k, shape in enumerate(shapes)]
            self._functions[key] = RowFunction(
                lambda code, *values: formulas(code, Drive(*values[:count]), *values[count:]), arguments, results
            )
        return self._functions[key](*drive, *further, repeats=repeats)

    def _point(self, drive: Drive, part: Value, x: Array) -> tuple[Point, Array]:
        """The point at this fraction of the sample, and the noise that is added to the rates there."""
        count = len(self.model.disturbances)
        noise = _series(drive.noise, 2 * part - 1)
        held, wander, direct = np.split(noise, [count, count + len(self.wandering)])
        d = vector([0.0] * count)
        for coefficients in drive.disturbances[::-1]:
            d = d * part + coefficients
        on_rates = direct.copy() if direct.size else vector([0.0] * len(x))
        for i, entry in zip(self.wandering, wander, strict=False):
            on_rates[i] += entry
        signals = vector([*drive.u, *(d + held if held.size else d), *drive.faults])
        return Point(x, signals, (drive.sample + part) * self.period), on_rates

    def _rates(self, code: Code, drive: Drive, part: Value, x: Array) -> Array:
        at, noise = self._point(drive, part, x)
        return self._equations.rates(code, at) + noise

    def _slopes(self, code: Code, drive: Drive, part: Value, x: Array) -> Array:
        return self._equations.linearised_rates(code, self._point(drive, part, x)[0], False).by_state


def _argument(position: int, rows: Any) -> Variable:
    return argument(f"given{position}", *np.shape(rows)[1:])


def _series(coefficients: Array, at: Value) -> Array:
    """The sum of the rows, each times the Legendre polynomial of its degree, scaled to a mean square of one."""
    total = vector([0.0] * coefficients.shape[1])
    before, own = 0.0, 1.0
    for degree, row in enumerate(coefficients):
        total = total + row * (own * (2 * degree + 1) ** 0.5)
        before, own = own, own * at * ((2 * degree + 1) / (degree + 1)) - before * (degree / (degree + 1))
    return total
