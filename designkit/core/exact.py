"""Exact numbers and expressions, built with guards so that no input can make SymPy hang."""

import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.errors import InputError
from designkit.core.piecewise import PIECEWISE, Angle, Choice, Maximum, Piecewise, is_positive_number

LARGEST_EXPONENT = 100
LARGEST_DIGITS = 400
LARGEST_BITS = 4000
LARGEST_EXPANSION = 20_000

FUNCTIONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    name: getattr(sp, name)
    for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
} | {"abs": sp.Abs}
KNOWN_FUNCTIONS = ", ".join([*FUNCTIONS, *PIECEWISE])
_AS_PIECEWISE = dict(zip((sp.atan2, sp.sign, sp.Min, sp.Max), PIECEWISE.values(), strict=True))
_UNDEFINED = (sp.zoo, sp.nan, sp.oo, -sp.oo)
# SymPy turns some calls into others: tan(pi/2 - a) into cot(a), and abs(exp(a)) into exp(re(a)).
_REWRITTEN: dict[type, Callable[[sp.Expr], sp.Expr]] = {
    sp.cot: lambda angle: sp.cos(angle) / sp.sin(angle),
    sp.coth: lambda angle: sp.cosh(angle) / sp.sinh(angle),
    sp.re: lambda value: _complex_parts(value)[0],
    sp.im: lambda value: _complex_parts(value)[1],
}


def from_decimal(text: str) -> sp.Rational:
    """The rational that a decimal numeral spells: 0.1 is 1/10."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise InputError(f"the number {text[:20]} is out of range.") from None
    if not number.is_finite():
        raise InputError(f"{'NaN' if number.is_nan() else 'infinity'} is not allowed; give a finite number.")
    if len(number.as_tuple().digits) > LARGEST_DIGITS or abs(number.adjusted()) > LARGEST_DIGITS:
        raise InputError(f"a number has more than {LARGEST_DIGITS} digits, or an exponent beyond that.")
    return sp.Rational(*number.as_integer_ratio())


def from_float(value: float) -> sp.Rational:
    """A finite float as its shortest decimal, which is within every limit."""
    if value == 0:
        return sp.S.Zero
    top, bottom = Decimal(repr(value)).as_integer_ratio()
    return sp.Integer(top) if bottom == 1 else sp.Rational.from_coprime_ints(top, bottom)


def from_number(value: object) -> sp.Expr:
    """A Python or NumPy number, exactly. A float is read as its shortest decimal."""
    if isinstance(value, bool | np.bool_):
        raise InputError("expected a number or an expression, not true or false.")
    if isinstance(value, float | np.floating | Decimal):
        return from_decimal(str(value))
    if isinstance(value, numbers.Rational):
        return _within_limits(sp.Rational(int(value.numerator), int(value.denominator)))
    if isinstance(value, complex | np.complexfloating):
        return from_number(value.real) + sp.I * from_number(value.imag)
    kind = {"dict": "a table", "NoneType": "nothing"}.get(type(value).__name__, f"a {type(value).__name__}")
    raise InputError(f"expected a number or an expression, not {kind}.")


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base ** exponent, refused where it is undefined or too large to compute."""
    if base == 0 and exponent.is_negative:
        raise InputError("division by zero.")
    if base == 10 and exponent.is_Integer:
        return from_decimal(f"1e{exponent}")
    sizes = [exponent] if exponent.is_number else [term.as_coeff_Mul()[0] for term in sp.Add.make_args(exponent)]
    if not all(abs(complex(size)) <= LARGEST_EXPONENT for size in sizes):
        raise InputError(f"an exponent is larger than {LARGEST_EXPONENT}.")
    return _within_limits(base**exponent)


def call(function: Callable[[sp.Expr], sp.Expr], argument: sp.Expr) -> sp.Expr:
    """function(argument), refused where it is undefined or far beyond floating point."""
    if argument.is_number and function not in (sp.sqrt, sp.log, sp.Abs) and not abs(complex(argument)) <= 1e6:
        raise InputError(f"the argument of {function.__name__} is larger than a million.")
    result = function(argument)
    if function is sp.Abs and result.has(sp.arg, sp.atan2) and not argument.has(sp.I):
        result = sp.sqrt(argument**2)
    for kind, rewrite in _REWRITTEN.items():
        result = result.replace(kind, rewrite)
    if result.has(*_UNDEFINED):
        raise InputError(f"{function.__name__}({argument}) is undefined.")
    return _within_limits(result)


def piecewise(function: Any, arguments: Sequence[sp.Expr]) -> sp.Expr:
    """One of `PIECEWISE`, or a lookup. `min` and `max` take two to twenty arguments."""
    if issubclass(function, Maximum) and 2 <= len(arguments) <= 20:
        return functools.reduce(function, arguments)
    if len(arguments) not in function.nargs:
        wanted = "2 to 20" if issubclass(function, Maximum) else min(function.nargs)
        raise InputError(f"`{function.word}` has {len(arguments)} arguments, but takes {wanted}.")
    return _within_limits(function(*arguments))


def _complex_parts(value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The real and the imaginary part. Every parameter is real, and so is every part that has no imaginary unit."""
    expanded = sp.expand_mul(value)
    real, imaginary = expanded.coeff(sp.I, 0), expanded.coeff(sp.I)
    if imaginary.has(sp.I) or sp.expand_mul(real + sp.I * imaginary - expanded) != 0:
        raise InputError(f"write `{value}` as a + b*1j.")
    return real, imaginary


def partial_parts(expression: sp.Expr) -> set[sp.Expr]:
    """The parts that some values of the symbols may leave undefined: divisions, roots, logarithms and the like."""
    if isinstance(expression, Choice):
        switch, above, below = expression.args
        return partial_parts(switch) | where_taken(switch, partial_parts(above), partial_parts(below))
    parts = set[sp.Expr]().union(*map(partial_parts, expression.args))
    own = 1 / (expression.args[0] ** 2 + expression.args[1] ** 2) if isinstance(expression, Angle) else expression
    whole_power = own.is_Pow and own.exp.is_Integer and own.exp > 0
    if isinstance(own, sp.Pow | sp.log | sp.tan | sp.asin | sp.acos) and not whole_power and own.free_symbols:
        parts.add(own)
    return parts


def where_taken(switch: sp.Expr, above: set[sp.Expr], below: set[sp.Expr]) -> set[sp.Expr]:
    """Parts of a choice's two branches, each of which then needs a value only where its branch is taken."""
    return {Choice(switch, part, 1) for part in above} | {Choice(switch, 1, part) for part in below}


def rebuild(expression: sp.Expr, replacements: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Substitute, make floats exact, and refuse any part that is undefined or that proofs cannot evaluate."""
    if expression.is_Rational or expression in (sp.I, sp.pi, sp.E):
        return expression
    if expression.is_Symbol:
        return replacements.get(expression, expression)
    if expression.is_Float:
        return from_decimal(repr(float(expression)) if expression._prec <= 53 else str(expression))
    if expression in _UNDEFINED:
        raise InputError("NaN and infinity are not allowed; give a finite number.")
    if isinstance(expression, Choice):
        taken = is_positive_number(rebuild(expression.args[0], replacements))
        if taken is not None:
            return rebuild(expression.args[1 if taken else 2], replacements)
    if own := _AS_PIECEWISE.get(expression.func, isinstance(expression, Piecewise) and expression.func):
        return piecewise(own, [rebuild(part, replacements) for part in expression.args])
    known = expression.func.__name__ in FUNCTIONS or expression.func in (sp.Abs, sp.cot, sp.coth, sp.re, sp.im)
    if not (known or expression.is_Add or expression.is_Mul or expression.is_Pow):
        raise InputError(f"`{expression.func.__name__}` is not supported. Known functions: {KNOWN_FUNCTIONS}.")
    parts = [rebuild(part, replacements) for part in expression.args]
    if expression.is_Pow:
        return power(*parts)
    return call(expression.func, parts[0]) if known else _within_limits(expression.func(*parts))


def check_expansion(expression: sp.Expr) -> sp.Expr:
    """Refuse an expression that would have too many terms if it were multiplied out."""
    _count_terms(_within_limits(expression))
    return expression


def _count_terms(expression: sp.Expr) -> int:
    counts = [_count_terms(part) for part in expression.args]
    total = 1
    if expression.is_Add:
        total = sum(counts)
    elif expression.is_Mul:
        total = math.prod(counts)
    elif expression.is_Pow and expression.exp.is_Rational:
        total = math.comb(counts[0] + int(abs(expression.exp)) - 1, counts[0] - 1) or 1
    if total > LARGEST_EXPANSION:
        raise InputError(f"multiplied out, the expression would have more than {LARGEST_EXPANSION} terms.")
    return total


def _within_limits(expression: sp.Expr) -> sp.Expr:
    for number in expression.atoms(sp.Rational):
        if max(number.p.bit_length(), number.q.bit_length()) > LARGEST_BITS:
            raise InputError("a number in the expression is too large.")
    if any(part.exp.is_Rational and abs(part.exp) > LARGEST_EXPONENT for part in expression.atoms(sp.Pow)):
        raise InputError(f"an exponent is larger than {LARGEST_EXPONENT}.")
    return expression
