"""Equations as people write them, read into expressions in states, inputs and highest derivatives.

In difference equations, a shift by one sample takes the place of each derivative.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.errors import InputError, under
from designkit.core.formatting import text
from designkit.core.formatting.notation import Variable
from designkit.core.piecewise import LookupTable
from designkit.io.parsing import equation_text
from designkit.io.parsing.lags import Shifts
from designkit.io.parsing.matrix_algebra import Value, as_matrix, check_size, is_matrix, shape_of
from designkit.io.parsing.reader import Reader
from designkit.io.parsing.scope import Scope, listed_names


@dataclass(frozen=True)
class Equations:
    """Each of `sides` is one equation. The states' `rates` are in the other states and the `highest` derivatives.

    The unknowns of each `\\` or `inv` follow the highest derivatives, and their equations follow the others.
    """

    sides: list[tuple[sp.Expr, sp.Expr]]
    measurements: dict[str, sp.Expr]
    signals: dict[str, list[sp.Symbol]]  # the states, inputs, disturbances and faults
    rates: list[sp.Expr]
    highest: list[sp.Symbol]
    point: dict[sp.Symbol, sp.Expr]
    discrete: bool
    guessed: list[sp.Symbol]  # the signals whose value at the point is solved for
    input_rates: dict[sp.Symbol, sp.Symbol]  # each known or unknown input whose derivative appears, and that derivative
    definitions: dict[str, sp.Expr] = field(default_factory=dict)  # the names that were put in
    time: sp.Symbol | None = None
    domain: tuple[sp.Expr, ...] = ()  # each division, root and logarithm of a signal, as it was written

    @property
    def expressions(self) -> list[sp.Expr]:
        return [*(left - right for left, right in self.sides), *self.measurements.values()]


def read_equations(
    equations: Any,
    measurements: Any,
    operating_point: Any,
    names: Mapping[str, Any],
    reader: Reader,
    tables: Mapping[str, LookupTable],
    discrete: bool,
) -> Equations:
    """`names` may list the states, inputs, disturbances and faults."""
    lines, sensed = _texts(equations, measurements, discrete)
    rates = [] if "dt" in reader.parameters else equation_text.differentiated([*lines, *sensed.values()])
    lines, sensed = _with_primes(lines, sensed, names, reader, tables, discrete)
    scope = Scope(lines, list(sensed.values()), names, reader, tables, discrete)
    sides = []
    for number, line in enumerate(lines, start=1):
        with _in_equation(number):
            sides += _scalar_equations(line, scope)
    if len(sides) != len(scope.highest):
        unknown = text.named(symbol.name for symbol in scope.highest)
        raise InputError(
            f"has {text.count(len(sides), 'equation')} for {unknown}, but needs one for each. A name that is defined "
            "without a derivative stands alone on the left.",
            "equations",
        )
    outputs = _outputs(sensed, scope)
    if matrices := [name for name in rates if min(as_matrix(scope.defined.get(name, sp.S.One)).shape) > 1]:
        raise InputError(f"`{matrices[0]}` is a matrix, so write out the entries of its derivative.", "equations")
    if unused := [name for name in scope.definitions if name not in scope.defined]:
        raise InputError(f"`{unused[0]}` is defined but never used. A derivative is written x' or dx/dt.", "equations")
    point, guessed = scope.point(operating_point)
    return Equations(
        [*sides, *scope.solving],
        outputs,
        scope.signals,
        scope.rates,
        [*scope.highest, *scope.solved],
        point,
        discrete,
        guessed,
        scope.input_rates,
        {name: value for name, value in scope.defined.items() if not is_matrix(value)},
        scope.time,
        tuple(part for part in reader.domain if part.has(Variable)),
    )


def _texts(equations: Any, measurements: Any, discrete: bool) -> tuple[list[str], dict[str, str]]:
    """Where no derivative is written otherwise, ẋ is one, and not a name of its own."""
    with under("equations"):
        lines = equation_text.read_lines(equations)
    sensed = equation_text.read_measurements(measurements)
    if discrete or any(map(equation_text.has_derivative, lines)):
        return lines, sensed
    dots = equation_text.with_dots_as_primes
    return list(map(dots, lines)), {name: dots(line) for name, line in sensed.items()}


def _with_primes(
    lines: list[str],
    sensed: dict[str, str],
    names: Mapping[str, Any],
    reader: Reader,
    tables: Mapping[str, LookupTable],
    discrete: bool,
) -> tuple[list[str], dict[str, str]]:
    """The text of each equation and each measurement, with primes for its derivatives or its later samples."""
    texts = [*lines, *sensed.values()]
    inputs = [name for key in ("inputs", "disturbances", "faults") for name in listed_names(names.get(key), key)]
    functions = equation_text.function_names(texts, tables, inputs)
    if discrete and any(map(equation_text.has_derivative, texts)):
        raise InputError(
            "asks for difference equations, but there is a derivative. For a discrete observer, remove `dt` and set "
            "`observer.sample_time`.",
            "dt",
        )
    if discrete:
        return Shifts(reader, functions, inputs).with_primes(lines, sensed)
    equation_text.refuse_delays(lines, functions, "equations", "input_delay")
    equation_text.refuse_delays(list(sensed.values()), functions, "measurements", "output_delay")
    with under("equations"):
        lines = [equation_text.with_primes(line, reader.parameters, functions) for line in lines]
    with under("measurements"):
        sensed = {name: equation_text.with_primes(line, reader.parameters, functions) for name, line in sensed.items()}
    return lines, sensed


def _scalar_equations(line: str, scope: Scope) -> list[tuple[sp.Expr, sp.Expr]]:
    """One for each entry, or none where the line is a definition. A zero stands for zeros of any shape."""
    written = equation_text.sides_of(line)
    if len(written) != 2:
        unclosed = line.count("(") + line.count("[") > line.count(")") + line.count("]")
        raise InputError("a bracket is not closed." if unclosed else "expected one `=`.")
    if written[0] in scope.definitions:
        if scope.definitions[written[0]] != written[1]:
            raise InputError(f"`{written[0]}` is defined twice.")
        return []
    left, right = map(scope.parse, written)
    if np.shape(left) != np.shape(right) and not (_is_zero(left) or _is_zero(right)):
        advice = "" if is_matrix(left) else " Name a vector's entries first, as in v = [v_x; v_y; v_z]."
        raise InputError(f"has {shape_of(left)} on its left, and {shape_of(right)} on its right.{advice}")
    lefts, rights = np.broadcast_arrays(as_matrix(left), as_matrix(right))
    return list(zip(lefts.flat, rights.flat, strict=True))


def _is_zero(value: Value) -> bool:
    return not is_matrix(value) and value == 0


def _outputs(sensed: Mapping[str, str], scope: Scope) -> dict[str, sp.Expr]:
    """A vector `y` gives the outputs `y_1`, `y_2` and so on."""
    outputs = {}
    for name, written in sensed.items():
        with under(f"measurements.{name}"):
            value = scope.parse(written)
            if not is_matrix(value):
                outputs[name] = value
                continue
            if min(value.shape) != 1:
                raise InputError(f"is {shape_of(value)}, but a measurement is a number or a vector.")
            entries = {f"{name}_{number}": entry for number, entry in enumerate(value.flat, start=1)}
            if taken := [entry for entry in entries if entry in sensed]:
                raise InputError(f"is a vector, whose entry `{taken[0]}` has the name of another measurement.")
            outputs |= entries
            check_size(len(outputs))
    return outputs


@contextmanager
def _in_equation(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"equation {number}: {error.cause}", "equations") from None
