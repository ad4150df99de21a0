"""A state-space model for a transfer function: the observable canonical form, one block to each output."""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived, under, with_known_keys
from designkit.core.findings import equation, step
from designkit.core.formatting import notation, text
from designkit.io.parsing import parser
from designkit.io.parsing.reader import Reader, check_rectangular, is_list
from designkit.io.parsing.typography import from_display
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import Field, Ratio, to_expressions
from designkit.math.arithmetic.polynomials import coefficients_in
from designkit.math.numeric.observability_margin import THIN, weakest_mode
from designkit.math.symbolic.chains import find_chains, visible_basis
from designkit.model.plant_data import Origin

COEFFICIENT_KEYS = ("numerator", "denominator")
_MOST_ENTRIES = 400


class _Quotient(NamedTuple):
    """As it was written. A common factor stays: it is a mode, and may be an unstable one."""

    top: sp.Expr
    bottom: sp.Expr


def realise(transfer: Any, discrete: bool, reader: Reader, budget: int) -> tuple[dict[str, Any], Origin]:
    """The arguments of `Plant`, and where they came from."""
    variable = notation.Variable(text.variable(discrete))
    if variable.name in reader.parameters:
        raise InputError(f"`{variable.name}` is its variable, so it cannot also be a parameter.")
    rows = _table(transfer)
    quotients = [[_quotient(entry, variable, reader) for entry in row] for row in rows]
    shown = [
        [rf"\frac{{{notation.latex(top)}}}{{{notation.latex(bottom)}}}" if bottom != 1 else top for top, bottom in row]
        for row in quotients
    ]
    quotients, delays = (quotients, {}) if discrete else _without_delays(quotients, variable)
    try:
        field = Field(
            [variable, *(part for row in quotients for each in row for part in each)], reader.parameters, budget
        )
        if any(generator.has(variable) and generator != variable for generator in field.generators):
            raise InputError(f"must be a ratio of polynomials in {variable.name}, times any delay exp(-tau*s).")
        blocks = [_block(row, field, field.generators.index(variable)) for row in quotients]
        A, B, C, D = map(to_expressions, _joined(blocks, field))
        leading = [1 / _leading(each, field, variable) for row in quotients for each in row]
        reader.domain = {part for part in reader.domain if not part.atoms(sp.Dummy)} | set(leading)
        warnings = _warnings(quotients, A, B, field, variable) if len(rows) > 1 else []
    except NotDerived as obstacle:
        raise InputError(f"could not be realised: {obstacle}.") from None
    sentence = (
        "In the observable canonical form, the first column of A holds the monic denominator's coefficients, negated, "
        "and B those of the numerator that remains once D is taken out. The first state is the output, less D u."
    )
    sentence += (
        " Each output has such a block, and then the modes that no input moves are dropped." if len(rows) > 1 else ""
    )
    whole = shown[0][0] if len(rows) == len(rows[0]) == 1 else np.array(shown, dtype=object)
    working = step("The transfer function", sentence, [equation(f"G({variable.name})", whole)])
    return {"A": A, "B": B, "C": C, "D": D} | delays, Origin((working,), warnings=tuple(warnings))


def _without_delays(
    quotients: list[list[_Quotient]], variable: sp.Symbol
) -> tuple[list[list[_Quotient]], dict[str, Any]]:
    """The entries without their factors exp(-τs), and those delays as the inputs' or else as the outputs'."""
    delays = np.array([[_delay(bottom, variable) - _delay(top, variable) for top, bottom in row] for row in quotients])
    if not np.any(delays != 0):
        return quotients, {}
    if any(each.is_negative for each in delays.flat):
        raise InputError("has a negative delay. A delay of 0.5 s is exp(-0.5*s).")
    bare = [
        [
            _Quotient(
                *(
                    sp.Mul(*(f.subs(variable, 0) if _delay(f, variable) else f for f in sp.Mul.make_args(part)))
                    for part in each
                )
            )
            for each in row
        ]
        for row in quotients
    ]
    present = np.array([[each.top != 0 for each in row] for row in quotients])
    for key, lines, used in (("input_delay", delays.T, present.T), ("output_delay", delays, present)):
        found = [set(line[mask]) or {sp.S.Zero} for line, mask in zip(lines, used, strict=True)]
        if all(len(each) == 1 for each in found):
            return bare, {key: [each.pop() for each in found]}
    raise InputError(
        "has delays that belong neither to its inputs nor to its outputs alone. Give them as `input_delay` and "
        "`output_delay`."
    )


def _delay(product: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """The τ of its factors exp(τs)."""
    slopes = [each.args[0].diff(variable) for each in sp.Mul.make_args(product) if isinstance(each, sp.exp)]
    return sp.Add(*(slope for slope in slopes if not slope.has(variable)))


def _leading(quotient: _Quotient, field: Field, variable: sp.Symbol) -> sp.Expr:
    """The denominator's first coefficient, by which the realisation divides."""
    denominator = field.element(quotient.bottom).numerator
    return field.element(coefficients_in(denominator, field.generators.index(variable))[0]).expression()


def _warnings(quotients: list[list[_Quotient]], A: Array, B: Array, field: Field, variable: sp.Symbol) -> list[str]:
    """What the minimal realisation of several outputs may have lost, or failed to lose."""
    pairs = [_polynomials(field.element(top), field.element(bottom)) for row in quotients for top, bottom in row]
    index = field.generators.index(variable)
    shared = any(not top.is_zero() and top.gcd(bottom).degrees()[index] > 0 for top, bottom in pairs)
    warnings = (
        ["An entry's numerator and denominator share a factor. Its mode may be left out, even if unstable."]
        if shared
        else []
    )
    if all(entry.is_Rational for entry in (*A.flat, *B.flat)):
        weakest = weakest_mode(balls.floats_at(A.T, {}), balls.floats_at(B.T, {}))
        warnings += (
            [
                f"The inputs barely reach the mode at {text.location(weakest.mode, variable.name == 'z')}. Rounded "
                "coefficients may have made two modes of one; give a state-space model if you have it."
            ]
            if weakest.margin < THIN
            else []
        )
    return warnings


def _table(transfer: Any) -> list[list[Any]]:
    if isinstance(transfer, sp.MatrixBase):
        transfer = transfer.tolist()
    if is_list(transfer) and not (len(transfer) and all(map(is_list, transfer))):
        raise InputError(
            "expected one expression, a `numerator` and a `denominator`, or a row of these for each output."
        )
    rows = [list(row) for row in transfer] if is_list(transfer) else [[transfer]]
    check_rectangular(rows)
    if len(rows) * len(rows[0]) > _MOST_ENTRIES:
        raise InputError(f"has more than {_MOST_ENTRIES} entries.")
    return rows


def _quotient(entry: Any, variable: sp.Symbol, reader: Reader) -> _Quotient:
    if isinstance(entry, Mapping):
        table = with_known_keys(entry, COEFFICIENT_KEYS)
        if absent := [key for key in COEFFICIENT_KEYS if key not in table]:
            raise InputError("is missing.", absent[0])
        return _Quotient(*(_polynomial(table[key], key, variable, reader) for key in COEFFICIENT_KEYS))
    apart = _expression(entry, variable, reader)
    together = {each: variable for each in apart.atoms(sp.Dummy) if each.name == variable.name}
    quotient = _Quotient(*(part.xreplace(together) for part in sp.fraction(apart)))
    if any(part.has(sp.zoo, sp.nan, sp.I) for part in quotient):
        raise InputError("is not real, or divides by zero.")
    return quotient


def _expression(entry: Any, variable: sp.Symbol, reader: Reader) -> sp.Expr:
    """In text, each mention of the variable is a symbol of its own, so that SymPy cancels nothing."""

    def resolve(name: str) -> sp.Expr:
        if name in ("s", "z") and variable.name not in re.findall(r"\w+", str(entry)) and name not in reader.parameters:
            raise InputError("is in z, so it needs `dt`." if name == "z" else "is in s, so it cannot have `dt`.")
        return sp.Dummy(name) if name == variable.name else reader.resolve(name)

    if isinstance(entry, str):
        return parser.parse_expression(entry, resolve, domain=reader.domain)
    if not isinstance(entry, sp.Expr):
        return reader.real(entry)
    own = {each: resolve(each.name) for each in entry.free_symbols if each.name in ("s", "z")}
    return reader.expression(entry.xreplace(own), keep={each for each in own.values() if each.is_Dummy})


def _polynomial(value: Any, key: str, variable: sp.Symbol, reader: Reader) -> sp.Expr:
    """Coefficients from the highest power down, or an expression."""
    value = (isinstance(value, str) and from_display(value)) or value
    if is_list(value) or (isinstance(value, str) and parser.is_matrix_text(value)):
        coefficients = reader.matrix(value, key, rows=1)[0]
        if any(each.name == variable.name for entry in coefficients for each in entry.free_symbols):
            raise InputError(f"a coefficient cannot depend on {variable.name}.", key)
        return sp.Add(*(entry * variable**power for power, entry in enumerate(coefficients[::-1])))
    with under(key):
        top, bottom = _quotient(value, variable, reader)
    return top / bottom


def _block(row: list[_Quotient], field: Field, variable: int) -> tuple[Array, Array]:
    """The monic common denominator of a row, and the numerators as columns of the same length."""
    pairs = [_polynomials(field.element(top), field.element(bottom)) for top, bottom in row]
    common = functools.reduce(lambda first, second: first / first.gcd(second) * second, (each for _, each in pairs))
    denominator = coefficients_in(common, variable)
    parser.check_size(len(denominator) - 1)
    numerators = linear.zeros(len(denominator), len(row))
    for column, (top, bottom) in zip(numerators.T, pairs, strict=True):
        coefficients = coefficients_in(top * (common / bottom), variable)
        if len(coefficients) > len(denominator):
            raise InputError("is improper: a numerator's degree is above its denominator's.")
        column[len(denominator) - len(coefficients) :] = [field.element(each) / denominator[0] for each in coefficients]
    return np.array([field.element(each) / denominator[0] for each in denominator], dtype=object), numerators


def _polynomials(top: Ratio, bottom: Ratio) -> tuple[Any, Any]:
    if bottom.is_zero():
        raise InputError("division by zero.")
    shared = top.denominator.gcd(bottom.denominator)
    return top.numerator * (bottom.denominator / shared), bottom.numerator * (top.denominator / shared)


def _joined(blocks: list[tuple[Array, Array]], field: Field) -> tuple[Array, ...]:
    order, start = sum(len(denominator) - 1 for denominator, _ in blocks), 0
    parser.check_size(order)
    if not order:
        raise InputError("has no pole, so there is no state to observe.")
    A, C, rows = linear.zeros(order, order), linear.zeros(len(blocks), order), []
    for output, (denominator, numerators) in enumerate(blocks):
        own = slice(start, start + len(denominator) - 1)
        if own.stop > start:
            A[own, own] = linear.identity(len(denominator))[1:, :-1]
            A[own, start], C[output, start] = -denominator[1:], field.element(1)
        rows.append(numerators[1:] - np.outer(denominator[1:], numerators[0]))
        start = own.stop
    A, B, C = (balls.each(field.element, matrix) for matrix in (A, np.vstack(rows), C))
    D = np.array([numerators[0] for _, numerators in blocks])
    if len(blocks) > 1 and 0 < (chains := find_chains(A.T, B.T)).rank < order:
        basis, kept = visible_basis(A.T, B.T, chains).T, list(chains.states)
        return linear.multiply(A[kept], basis), B[kept], linear.multiply(C, basis), D
    return A, B, C, D
