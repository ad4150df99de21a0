"""Equations as people write them, read into expressions in states, inputs and highest derivatives.

In difference equations, a shift by one sample takes the place of each derivative.
"""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import sympy as sp

from designkit.core import exact
from designkit.core.errors import InputError, spelled, suggest, under, with_known_keys
from designkit.core.formatting import text
from designkit.core.formatting.notation import Variable
from designkit.core.formatting.text import greek_name
from designkit.core.piecewise import PIECEWISE, LookupTable
from designkit.io.parsing import parser
from designkit.io.parsing.per_signal import read_names
from designkit.io.parsing.reader import Reader
from designkit.io.parsing.typography import plain

HIGHEST_DERIVATIVE = 20
_LONGEST_TEXT = 200_000
_DEEPEST_DEFINITION = 12
_DEEPEST_CALL = 8
_LARGEST_WRITTEN_OUT = 20_000  # parts of an expression, once the definitions are put in
_NAME = r"[^\W\d]\w*+"
_INDEXED = re.compile(
    rf"(?<![\w.])({_NAME}) ?(?:\[ *[kn] *(?:([+-]) *(\d{{1,3}}) *)?\]|\( *[kn] *(?:([+-]) *(\d{{1,3}}) *)?\))"
)
_LATE = re.compile(rf"(?<![\w.])({_NAME}) *\( *t *-")
_LEIBNIZ = re.compile(rf"(?<!\w)d(?:\^(\d))?(?:({_NAME})|\(({_NAME})\)) ?/ ?dt(?(1)\^\1)(?![\w^])")


@dataclass(frozen=True)
class Equations:
    """Each of `sides` is one equation. The states' `rates` are in the other states and the `highest` derivatives."""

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
    functions = [*exact.FUNCTIONS, *PIECEWISE, *tables]
    prepare = partial(_with_shifts if discrete else _with_primes, reader=reader, functions=functions)
    with under("equations"):
        lines = _lines(equations)
    texts = _measurement_texts(measurements)
    if not discrete:
        _refuse_delays(lines, functions, "equations", "input_delay")
        _refuse_delays(list(texts.values()), functions, "measurements", "output_delay")
    if discrete and any("'" in line or _LEIBNIZ.search(line) for line in (*lines, *texts.values())):
        raise InputError(
            "asks for difference equations, but there is a derivative. For a discrete observer, remove `dt` and set "
            "`observer.sample_time`.",
            "dt",
        )
    with under("equations"):
        lines = list(map(prepare, lines))
    with under("measurements"):
        sensed = {name: prepare(each) for name, each in texts.items()}
    scope = _Scope(lines, list(sensed.values()), names, reader, tables, discrete)
    sides = []
    for number, line in enumerate(lines, start=1):
        with _in_equation(number):
            left, right = _sides(line)
            if left not in scope.definitions:
                sides.append((scope.parse(left), scope.parse(right)))
            elif scope.definitions[left] != right:
                raise InputError(f"`{left}` is defined twice.")
    if len(sides) != len(scope.highest):
        unknown = text.named(symbol.name for symbol in scope.highest)
        raise InputError(
            f"has {text.count(len(sides), 'equation')} for {unknown}, but needs one for each. A name that is defined "
            "without a derivative stands alone on the left.",
            "equations",
        )
    outputs = {}
    for name, written in sensed.items():
        with under(f"measurements.{name}"):
            outputs[name] = scope.parse(written)
    if unused := [name for name in scope.definitions if name not in scope.defined]:
        raise InputError(f"`{unused[0]}` is defined but never used. A derivative is written x' or dx/dt.", "equations")
    point, guessed = scope.point(operating_point)
    return Equations(
        sides,
        outputs,
        scope.signals,
        scope.rates,
        scope.highest,
        point,
        discrete,
        guessed,
        scope.input_rates,
        scope.defined,
    )


@contextmanager
def _in_equation(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"equation {number}: {error.cause}", "equations") from None


def _lines(equations: Any) -> list[str]:
    listed = [equations] if isinstance(equations, str) else equations
    if not isinstance(listed, list | tuple) or not all(isinstance(each, str) for each in listed):
        raise InputError("""expected a list of equations in quotes, such as ["m*x'' + k*x = u"].""")
    if sum(map(len, listed)) > _LONGEST_TEXT:
        raise InputError(f"has more than {_LONGEST_TEXT:,} characters.")
    lines: list[str] = []
    for each in listed:
        written = re.sub(r"\.\.\..*\n|[%#].*", " ", plain(each))
        parts = [part for part in re.split(r"[;\n]", written) if part.strip()]
        lines += parts if written.replace("==", "=").count("=") > 1 else ([" ".join(parts)] if parts else [])
    parser.check_size(len(lines))
    return lines


def _measurement_texts(measurements: Any) -> dict[str, str]:
    if measurements is None:
        raise InputError('is missing. Say what the sensors read, such as { y = "x" }.', "measurements")
    if not isinstance(measurements, Mapping) or not all(isinstance(each, str) for each in measurements.values()):
        raise InputError('expected a table of names and expressions in quotes, such as { y = "x" }.', "measurements")
    with under("measurements"):
        parser.check_size(len(measurements))
        if not 0 < sum(map(len, measurements.values())) <= _LONGEST_TEXT:
            raise InputError(f"is empty, or has more than {_LONGEST_TEXT:,} characters.")
    names = read_names(list(measurements), "measurements", "y", len(measurements))
    return dict(zip(names, map(plain, measurements.values()), strict=True))


def _refuse_delays(lines: Sequence[str], functions: Collection[str], key: str, remedy: str) -> None:
    if late := [name for name in _LATE.findall(" ".join(lines)) if name not in functions]:
        raise InputError(f"`{late[0]}(t - …)` is a delay, which only inputs and outputs can have. Use `{remedy}`.", key)


def _with_shifts(line: str, reader: Reader, functions: Collection[str]) -> str:
    """x[k] as x, and x[k+1] or x(k+1) as x'. An equation with past samples is first moved forward to its earliest."""
    shifts = {
        each[0]: int(f"{each[2] or each[4] or ''}{each[3] or each[5] or 0}")
        for each in _INDEXED.finditer(line)
        if each[1] not in functions
    }
    earliest = min(0, *shifts.values(), 0)
    if earliest and ("=" not in line or _has_bare_signal(line, reader, functions)):
        raise InputError(
            f"`{line.strip()}` uses a past sample. That needs an equation in which every signal has its index."
        )
    return _INDEXED.sub(
        lambda each: each[1] + "'" * (shifts[each[0]] - earliest) if each[0] in shifts else each[0], line
    )


def _has_bare_signal(line: str, reader: Reader, functions: Collection[str]) -> bool:
    bare = set(re.findall(rf"(?<![\w.]){_NAME}", _INDEXED.sub("", line)))
    return bool(bare - {*reader.parameters, *functions, "pi", "π"}) and (
        reader.strict or any(re.fullmatch(r"u\d*", each) for each in bare)
    )


def _with_primes(line: str, reader: Reader, functions: Collection[str]) -> str:
    """x(t) as x, and dx/dt as x', unless `t` or `dt` is a parameter."""
    if any("[" in each[0] or (each[5] and each[1] not in functions) for each in _INDEXED.finditer(line)):
        raise InputError("has indices such as [k+1]. Difference equations need their period, `dt`.")
    if "t" not in reader.parameters:
        of_time = rf"(?<!\w)({_NAME}'*+)\(t\)"
        line = re.sub(of_time, lambda found: found[0] if found[1] in functions else found[1], line)
    if "dt" not in reader.parameters:
        line = _LEIBNIZ.sub(lambda found: (found[2] or found[3]) + "'" * int(found[1] or 1), line)
    return line


def _sides(line: str) -> tuple[str, str]:
    sides = re.split("==?", line)
    if len(sides) != 2:
        raise InputError("expected one `=`.")
    return sides[0].strip(), sides[1].strip()


def _state_name(variable: str, derivative: int, discrete: bool) -> str:
    if discrete and derivative:
        return f"{variable}_next{derivative if derivative > 1 else ''}"
    return f"{variable}_{'d' * derivative}ot" if derivative else variable


class _Scope:
    """What each name in the equations stands for."""

    def __init__(
        self,
        lines: list[str],
        sensed: list[str],
        names: Mapping[str, Any],
        reader: Reader,
        tables: Mapping[str, LookupTable],
        discrete: bool,
    ) -> None:
        self._reader, self._orders, self._tables, self._discrete = reader, _orders(lines, discrete), tables, discrete
        self._symbols: dict[str, sp.Expr] = {}
        given = {key: _listed(names.get(key), key) for key in ("inputs", "disturbances", "faults")}
        lefts = [
            (left.strip(), right.lstrip("=").strip()) for left, _, right in (line.partition("=") for line in lines)
        ]
        if names.get("inputs") is None:
            enough = sum("'" in line for line in lines) >= len(self._orders)  # equations for `u` to be a state
            taken = {*(self._orders if enough else ()), *reader.parameters, *given["disturbances"], *given["faults"]}
            found = set(re.findall(r"(?<![\w.])u\d*(?!\w)", " ".join([*lines, *sensed]))) - taken
            given["inputs"] = sorted(found, key=lambda name: (len(name), name))
        self.signals = {key: [self._declare(name, key) for name in listed] for key, listed in given.items()}
        self._declare_input_rates()
        self._declare_states(names.get("states"))
        self.definitions = {
            left: right
            for left, right in reversed(lefts)
            if left.isidentifier() and left not in self._symbols and left not in reader.parameters
        }
        self.defined: dict[str, sp.Expr] = {}
        self._open: list[str] = []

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
            chosen = [self._symbols.get(plain(name)) for name in _listed(order, "states")]
            if len(chosen) != len(states) or set(chosen) != set(states):
                raise InputError(f"must list {text.named(each.name for each in states)}, in any order.", "states")
            states = chosen
        self.signals["states"], self.rates = states, [rates[state] for state in states]

    def parse(self, written: str) -> sp.Expr:
        expression = parser.parse_expression(
            written, self._resolve, primes=True, domain=self._reader.domain, tables=self._tables
        )
        if expression.has(sp.I):
            raise InputError(f"`{written}` is not real.")
        size, slope, depth = _sizes(expression)
        if max(size, slope) > _LARGEST_WRITTEN_OUT or depth > _DEEPEST_CALL:
            raise InputError(
                f"is too large to linearise: it or its derivative has over {_LARGEST_WRITTEN_OUT:,} parts, or "
                f"functions and powers are nested more than {_DEEPEST_CALL} deep."
            )
        return expression

    def _resolve(self, name: str) -> sp.Expr:
        if name in self._symbols:
            return self._symbols[name]
        if name in self.definitions:
            return self._definition(name)
        if name.endswith("'"):
            raise InputError(f"the equations do not determine `{name}`.")
        doubtful = name == "t" or any(name == greek_name(each) or greek_name(name) == each for each in self._symbols)
        if name not in (*self._reader.parameters, "pi", "π") and (self._reader.strict or doubtful):
            hint = suggest(name, [*self._reader.parameters, *(each for each in self._symbols if "'" not in each)])
            advice = "The plant cannot depend on time" if name == "t" else "Declare it in `parameters` or `inputs`"
            raise InputError(f"`{name}` is no parameter, state or input. {advice}.{hint}")
        return self._reader.resolve(name)

    def _definition(self, name: str) -> sp.Expr:
        if name in self._open or len(self._open) > _DEEPEST_DEFINITION:
            raise InputError(f"`{name}` is defined by way of itself, or of over {_DEEPEST_DEFINITION} other names.")
        if name not in self.defined:
            self._open.append(name)
            self.defined[name] = self.parse(self.definitions[name])
            self._open.pop()
        return self.defined[name]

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


def _sizes(expression: sp.Expr) -> tuple[int, int, int]:
    """Its parts, about as many as its derivatives have, and the depth of its functions and powers."""
    if not expression.args:
        return 1, int(expression.is_Dummy), 0
    sizes, slopes, depths = zip(*map(_sizes, expression.args), strict=True)
    copies = 0 if expression.is_Add else sum(map(bool, slopes))
    return (
        1 + sum(sizes),
        sum(slopes) + copies * sum(sizes),
        max(depths) + (not (expression.is_Add or expression.is_Mul)),
    )


def _orders(lines: Sequence[str], discrete: bool) -> dict[str, int]:
    """The highest derivative of each variable, in the order in which their derivatives first appear."""
    orders: dict[str, int] = {}
    for name, primes in re.findall(rf"(?<![\w.])({_NAME})('++)", " ".join(lines)):
        orders[name] = max(orders.get(name, 0), len(primes))
    with under("equations"):
        if not orders and discrete:
            raise InputError("has no next sample. Write it as x[k+1].")
        if not orders:
            raise InputError("has no derivative. Write x' or dx/dt for the first, and x'' for the second.")
        if max(orders.values()) > HIGHEST_DERIVATIVE:
            raise InputError(f"has a derivative of an order above {HIGHEST_DERIVATIVE}.")
        parser.check_size(sum(orders.values()))
    return orders


def _listed(names: Any, key: str) -> Sequence[str]:
    return () if names is None else read_names(names, key, "", len(names) if isinstance(names, list | tuple) else 0)
