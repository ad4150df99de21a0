"""What each name in a plant's equations stands for: a signal, a derivative, the time, or a definition."""

import contextlib
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import InputError, spelled, suggest, under, with_known_keys
from designkit.core.formatting import text
from designkit.core.formatting.notation import Variable
from designkit.core.formatting.text import greek_name
from designkit.core.piecewise import Choice, LookupTable
from designkit.core.walk import walk
from designkit.io.parsing.equation_parser import EquationParser
from designkit.io.parsing.equation_text import HIGHEST_DERIVATIVE, NAME, sides_of
from designkit.io.parsing.grammar import set_apart
from designkit.io.parsing.matrix_algebra import Value, as_matrix, check_size, is_matrix, shape_of
from designkit.io.parsing.per_signal import read_names
from designkit.io.parsing.reader import Reader
from designkit.io.parsing.typography import plain

_DEEPEST_DEFINITION = 12
_DEEPEST_CALL = 8
_HINTS = {"e": " For e^x, write `exp(x)`."} | {
    name: f" For the function, write `{name}(x)` or `{name}(x)^2`." for name in ("sin", "cos", "tan")
}
_LARGEST_WRITTEN_OUT = 20_000  # parts of an expression, once the definitions are put in


def _state_name(variable: str, derivative: int, discrete: bool) -> str:
    if discrete and derivative:
        return f"{variable}_next{derivative if derivative > 1 else ''}"
    return f"{variable}_{'d' * derivative}ot" if derivative else variable


class Scope:
    """`definitions` holds the text of each line that only names something, by its left side.

    Each `\\` or `inv` adds its `solved` unknowns, and for each of them an equation to `solving`.
    """

    def __init__(
        self,
        lines: list[str],
        sensed: list[str],
        names: Mapping[str, Any],
        reader: Reader,
        tables: Mapping[str, LookupTable],
        discrete: bool,
    ) -> None:
        self._reader = reader
        self._tables = tables
        self._discrete = discrete
        self._symbols: dict[str, sp.Expr] = {}
        written = {sides[0]: sides[1] for sides in map(sides_of, reversed(lines)) if len(sides) == 2}
        self._vectors = _Vectors(written, reader, tables)
        self._orders = _orders(lines, self._vectors, discrete)
        given = {key: listed_names(names.get(key), key) for key in ("inputs", "disturbances", "faults")}
        if names.get("inputs") is None:
            given["inputs"] = self._default_inputs(lines, sensed, [*given["disturbances"], *given["faults"]])
        self.signals = {key: [self._declare(name, key) for name in listed] for key, listed in given.items()}
        self._declare_input_rates()
        self._declare_states(names.get("states"))
        self.definitions = {left: right for left, right in written.items() if self._is_new(left)}
        self._named_together = {name: left for left in self.definitions for name in _entries(left)}
        self.defined: dict[str, Value] = {}
        self.time: sp.Symbol | None = None
        self.solved: list[sp.Symbol] = []
        self.solving: list[tuple[sp.Expr, sp.Expr]] = []
        self._solutions: dict[tuple[sp.Expr, ...], list[sp.Symbol]] = {}
        self._needs: dict[str, set[sp.Expr]] = {}  # each definition's divisions, roots and logarithms
        self._open: list[str] = []

    def _default_inputs(self, lines: list[str], sensed: list[str], others: list[str]) -> list[str]:
        """The names u, u1, u2 and so on, unless they are something else."""
        enough = sum("'" in line for line in lines) >= len(self._orders)  # equations for `u` to be a state
        taken = {*(self._orders if enough else ()), *self._reader.parameters, *others}
        found = set(re.findall(r"(?<![\w.])u\d*(?!\w)", " ".join([*lines, *sensed]))) - taken
        single = [name for name in found if not is_matrix(self._vectors.sketch(name))]
        return sorted(single, key=lambda name: (len(name), name))

    def _is_new(self, left: str) -> bool:
        """Whether this left side is a name, or a vector of names, that stands for nothing else."""
        names = [left] if left.isidentifier() else _entries(left)
        return bool(names) and not any(name in self._symbols or name in self._reader.parameters for name in names)

    def _declare(self, name: str, key: str) -> sp.Symbol:
        if name in self._symbols or name in self._reader.parameters:
            other = "a parameter" if name in self._reader.parameters else "another signal"
            raise InputError(f"`{name}` is already the name of {other}.", key)
        self._symbols[name] = Variable(name)
        return self._symbols[name]

    def _highest(self, variable: str, order: int) -> sp.Symbol:
        return Variable(f"{variable}[k+{order}]" if self._discrete else variable + "'" * order)

    def _declare_input_rates(self) -> None:
        self.input_rates: dict[sp.Symbol, sp.Symbol] = {}
        for signal in (
            each for key in ("inputs", "disturbances") for each in self.signals[key] if each.name in self._orders
        ):
            if self._orders.pop(signal.name) > 1:
                raise InputError(
                    f"may hold only the first derivative or shift of the input `{signal.name}`. For more, use a "
                    "transfer function.",
                    "equations",
                )
            self.input_rates[signal] = self._symbols[f"{signal.name}'"] = self._highest(signal.name, 1)
        if not self._orders:
            raise InputError("has derivatives only of inputs, and so no state.", "equations")

    def _declare_states(self, order: Any) -> None:
        rates: dict[sp.Symbol, sp.Symbol] = {}
        self.highest: list[sp.Symbol] = []
        for variable, highest in self._orders.items():
            chain = [self._declare(_state_name(variable, k, self._discrete), "equations") for k in range(highest)]
            self.highest.append(self._highest(variable, highest))
            chain.append(self.highest[-1])
            self._symbols |= {variable + "'" * k: symbol for k, symbol in enumerate(chain)}
            rates |= dict(itertools.pairwise(chain))
        states = list(rates)
        if order is not None:
            chosen = [self._symbols.get(plain(name)) for name in listed_names(order, "states")]
            if len(chosen) != len(states) or set(chosen) != set(states):
                raise InputError(f"must list {text.named(each.name for each in states)}, in any order.", "states")
            states = chosen
        self.signals["states"], self.rates = states, [rates[state] for state in states]

    def parse(self, written: str) -> Value:
        parser = EquationParser(
            written, self._resolve, self._reader.domain, self._tables, self.definitions.__contains__, self._unknowns
        )
        value = parser.whole()
        if not as_matrix(value).size:
            raise InputError(f"`{written}` is empty.")
        for expression in as_matrix(value).flat:
            if expression.has(sp.I):
                raise InputError(f"`{written}` is not real.")
            _check_size(expression)
        return value

    def _unknowns(self, matrix: Array, right: Array) -> Array:
        """Symbols for the solution, with a column for each of `right`'s."""
        columns = []
        for column in right.T:
            key = (*matrix.flat, *column)
            if key not in self._solutions:
                for expression in key:
                    _check_size(expression)
                check_size(len(self.solved) + len(column))
                unknowns = [Variable(f"solved_{len(self.solved) + k + 1}") for k in range(len(column))]
                self.solving += zip(matrix @ np.array(unknowns), column, strict=True)
                self.solved += unknowns
                self._solutions[key] = unknowns
            columns.append(self._solutions[key])
        return np.array(columns, dtype=object).reshape(-1, len(matrix)).T

    def _resolve(self, name: str) -> Value:
        if name in self._symbols:
            return self._symbols[name]
        if name in self.definitions:
            return self._definition(name)
        if name in self._named_together:
            return self._entry_of_definition(name)
        if name.endswith("'"):
            return self._primed(name)
        if name == "t" and name not in self._reader.parameters:
            self.time = self.time or Variable("t")
            return self.time
        doubtful = any(name == greek_name(signal) or greek_name(name) == signal for signal in self._symbols)
        if name not in (*self._reader.parameters, "pi", "π") and (self._reader.strict or doubtful):
            hint = _HINTS.get(name) or suggest(
                name, [*self._reader.parameters, *(signal for signal in self._symbols if "'" not in signal)]
            )
            raise InputError(f"`{name}` is no parameter, state or input. Declare it in `parameters` or `inputs`.{hint}")
        return self._reader.resolve(name)

    def _primed(self, primed: str) -> Value:
        """The derivative of a vector of signals, or the transpose of a matrix."""
        name = primed.rstrip("'")
        primes = primed.removeprefix(name)
        value = self._definition(name) if name in self.definitions else None
        if value is None or not is_matrix(value):
            raise InputError(f"the equations do not determine `{primed}`.")
        if signals := self._vectors.signals_in(name):
            return np.array([self._resolve(signal + primes) for signal in signals]).reshape(value.shape)
        if min(value.shape) == 1 or self._discrete or len(primes) > 1:
            raise InputError(
                f"`{name}` is not a vector of signals, such as [x; y], so it has no "
                f"{'other sample' if self._discrete else 'derivative'}. Its transpose is `{name}.'`."
            )
        return value.T

    def _definition(self, name: str) -> Value:
        if name in self._open or len(self._open) > _DEEPEST_DEFINITION:
            raise InputError(f"`{name}` is defined by way of itself, or of over {_DEEPEST_DEFINITION} other names.")
        if name not in self.defined:
            self._open.append(name)
            with set_apart(self._reader.domain) as self._needs[name]:
                self.defined[name] = self.parse(self.definitions[name])
            self._open.pop()
        self._reader.domain |= self._needs[name]
        return self.defined[name]

    def _entry_of_definition(self, name: str) -> sp.Expr:
        """Of one such as [a; b] = M*x."""
        left = self._named_together[name]
        if sum(name in _entries(other) for other in self.definitions) > 1 or _entries(left).count(name) > 1:
            raise InputError(f"`{name}` is defined twice.")
        value = as_matrix(self._definition(left))
        if min(value.shape) != 1 or value.size != len(_entries(left)):
            raise InputError(f"`{left}` cannot name the entries of {shape_of(value)}.")
        return value.flat[_entries(left).index(name)]

    def point(self, values: Any) -> tuple[dict[sp.Symbol, sp.Expr], list[sp.Symbol]]:
        """Zero for each signal that is not named, and which values are only guesses."""
        guessed = []
        point = {symbol: sp.S.Zero for symbols in self.signals.values() for symbol in symbols}
        with under("operating_point"):
            if not isinstance(values, Mapping | None):
                raise InputError('expected a table of names and values, such as { theta = "pi" }.')
            known = {name: symbol for name, symbol in self._symbols.items() if symbol in point}
            table = {plain(str(name)): value for name, value in (values or {}).items()}
            if parameter := next((name for name in table if name in self._reader.parameters), None):
                raise InputError("is a parameter, not a state or an input.", parameter)
            if len({known.get(spelled(name, known), name) for name in table}) < len(table):
                raise InputError("names one signal twice.")
            table = with_known_keys(table, known)
            for name in (name for name in known if self._discrete and "'" in name and name.rstrip("'") in table):
                if all(known[each] != known[name] for each in table):  # at rest, the next sample is the same
                    table[name] = table[name.rstrip("'")]
            for name, value in table.items():
                with under(name):
                    if isinstance(value, Mapping):
                        value = with_known_keys(value, ["guess"]).get("guess")
                        guessed.append(known[name])
                    point[known[name]] = self._reader.real(value)
                    if used := [each.name for each in point[known[name]].free_symbols if each.name in known]:
                        raise InputError(f"may use parameters, but not the signal `{used[0]}`.")
        return point, guessed


class _Vectors:
    """What the lines that name something show of its shape, before it is known which names are signals."""

    def __init__(self, written: Mapping[str, str], reader: Reader, tables: Mapping[str, LookupTable]) -> None:
        self._written = written
        self._parameters = reader.parameters
        self._tables = tables
        self._sketches: dict[str, Value] = {}
        self._depth = 0

    def sketch(self, primed: str) -> Value:
        """The name's value, in which every single name is a new symbol. Errors are left for the real reading."""
        name = primed.rstrip("'")
        if name not in self._sketches:
            self._sketches[name] = sp.Dummy(name)
            if name in self._written and name not in self._parameters and self._depth <= _DEEPEST_DEFINITION:
                self._depth += 1
                with contextlib.suppress(InputError):
                    value = self._parsed(self._written[name])
                    self._sketches[name] = _symbols_like(value) if is_matrix(value) else self._sketches[name]
                self._depth -= 1
        value = self._sketches[name]
        return value.T if primed != name and min(as_matrix(value).shape) > 1 else value

    def _parsed(self, written: str) -> Value:
        is_defined = self._written.__contains__
        return EquationParser(written, self.sketch, set(), self._tables, is_defined, lambda _, right: right).whole()

    def signals_in(self, name: str, depth: int = 0) -> list[str]:
        """The entries of a row or a column that is defined as a list of signals, or else nothing."""
        value = self.sketch(name)
        if not is_matrix(value) or min(value.shape) != 1 or depth > _DEEPEST_DEFINITION:
            return []
        signals = []
        for entry in _entries(self._written[name].rstrip(".'")):
            signals += self.signals_in(entry, depth + 1) if is_matrix(self.sketch(entry)) else [entry]
        return signals if len(signals) == value.size and not any(map(self._parameters.__contains__, signals)) else []


def _symbols_like(matrix: Array) -> Array:
    return np.array([sp.Dummy() for _ in matrix.flat], dtype=object).reshape(matrix.shape)


def _entries(written: str) -> list[str]:
    """The names in a bracket that holds nothing else."""
    names = re.findall(r"[^\s,;]+", written[1:-1]) if written[:1] + written[-1:] == "[]" else []
    return names if all(name.isidentifier() for name in names) else []


def _check_size(expression: sp.Expr) -> None:
    size, slope, depth = walk(expression, _sizes, {})
    if max(size, slope) > _LARGEST_WRITTEN_OUT or depth > _DEEPEST_CALL:
        raise InputError(
            f"is too large to linearise: it or its derivative has over {_LARGEST_WRITTEN_OUT:,} parts, or "
            f"functions and powers are nested more than {_DEEPEST_CALL} deep."
        )
    exact.check_expansion(expression)


def _sizes(expression: sp.Expr, arguments: list[tuple[int, int, int]]) -> tuple[int, int, int]:
    """Its parts, about as many as its derivatives have, and the depth of its functions and powers."""
    if not arguments:
        return 1, int(expression.is_Dummy), 0
    sizes, slopes, depths = zip(*arguments, strict=True)
    if isinstance(expression, Choice):  # its slope is one more choice, and a law may have many cases in a chain
        return 1 + sum(sizes), sizes[0] + sum(slopes), max(depths)
    copies = 0 if expression.is_Add else sum(map(bool, slopes))
    return (
        1 + sum(sizes),
        sum(slopes) + copies * sum(sizes),
        max(depths) + (not (expression.is_Add or expression.is_Mul)),
    )


def _orders(lines: Sequence[str], vectors: _Vectors, discrete: bool) -> dict[str, int]:
    """The highest derivative of each variable, in the order in which their derivatives first appear."""
    orders: dict[str, int] = {}
    for name, primes in re.findall(rf"(?<![\w.])({NAME})('++)", " ".join(lines)):
        for variable in vectors.signals_in(name) if is_matrix(vectors.sketch(name)) else [name]:
            orders[variable] = max(orders.get(variable, 0), len(primes))
    with under("equations"):
        if not orders and discrete:
            raise InputError("has no next sample. Write it as x[k+1].")
        if not orders:
            raise InputError("has no derivative. Write x' or dx/dt for the first, and x'' for the second.")
        if max(orders.values()) > HIGHEST_DERIVATIVE:
            raise InputError(f"has a {'shift' if discrete else 'derivative'} of an order above {HIGHEST_DERIVATIVE}.")
        check_size(sum(orders.values()))
    return orders


def listed_names(names: Any, key: str) -> Sequence[str]:
    return () if names is None else read_names(names, key, "", len(names) if isinstance(names, list | tuple) else 0)
