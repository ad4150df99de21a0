"""The conditions on the parameters under which a pair (A, C) loses observability."""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy as sp
from flint import fmpz_mpoly

from designkit.core.aliases import Array
from designkit.math.arithmetic import factored, linear
from designkit.math.arithmetic.field import Field
from designkit.math.symbolic.chains import observability_matrix
from designkit.math.symbolic.varieties import Zeros


def loss_conditions(A: Array, C: Array, field: Field) -> list[list[sp.Expr]]:
    """Observability is lost exactly where all expressions of one case vanish. `[[0]]` means everywhere."""
    return _cases(A, C, field, _minors(A, C, len(A), field))


def further_losses(A: Array, C: Array, field: Field, case: list[sp.Expr], rank: int) -> list[list[sp.Expr]]:
    """The parts of a case in which the rank of the observability matrix is below `rank`."""
    conditions = [field.element(condition).numerator for condition in case]
    return _cases(A, C, field, itertools.chain(conditions, _minors(A, C, rank, field)))


def lies_within(case: list[sp.Expr], other: list[sp.Expr], field: Field) -> bool:
    inner, outer = ([field.element(condition).numerator for condition in each] for each in (case, other))
    return Zeros(field, []).imply(inner, outer)


def _cases(A: Array, C: Array, field: Field, polynomials: Iterator[fmpz_mpoly]) -> list[list[sp.Expr]]:
    divisors = [entry.denominator for entry in (*A.flat, *C.flat) if not entry.denominator.is_constant()]
    zeros, circles = Zeros(field, divisors), _circles(field)
    cases = [case for case in zeros.cases(polynomials) if not (circles and zeros.imply(case + circles, [field.one]))]
    written = [[_written(each, field) for each in case] or [sp.S.Zero] for case in cases]
    return sorted((sorted(case, key=_size) for case in written), key=lambda case: (len(case), _size(case[-1])))


def _circles(field: Field) -> list[fmpz_mpoly]:
    """sin² + cos² - 1 for each angle that has both, since the algebra takes them for unrelated."""
    angles = [each.args[0] for each in field.generators if each.func is sp.sin]
    return [
        field.element(sp.sin(a) ** 2 + sp.cos(a) ** 2 - 1).numerator for a in angles if sp.cos(a) in field.generators
    ]


def _minors(A: Array, C: Array, size: int, field: Field) -> Iterator[fmpz_mpoly]:
    """The minors of this size whose rows are, for each output i, the first few of c_i, c_i A, ...

    These suffice. Wherever the rank is as high, taking independent rows from the top down gives such a minor,
    because once c_i A^k depends on the rows above it, so does c_i A^(k+1).
    """
    chains = [_chain(A, C[i : i + 1]) for i in range(len(C))]
    for lengths in _compositions(size, [len(chain) for chain in chains]):
        rows = np.vstack([chain[:length] for chain, length in zip(chains, lengths, strict=True)])
        for columns in itertools.combinations(range(len(A)), size):
            field.spend(0)
            yield field.element(linear.determinant(rows[:, list(columns)])).numerator


def _chain(A: Array, row: Array) -> Array:
    rows = observability_matrix(A, row)
    return rows[: next((k for k, each in enumerate(rows) if all(map(linear.is_zero, each))), len(rows))]


def _compositions(total: int, limits: list[int]) -> Iterator[tuple[int, ...]]:
    """The ways to share `total` within the limits, even shares first: their minors are the shortest."""
    if not limits or total > sum(limits):
        yield from [()] if total == 0 else []
        return
    shares = sorted(range(min(total, limits[0]) + 1), key=lambda share: abs(share * len(limits) - total))
    for share in shares:
        for rest in _compositions(total - share, limits[1:]):
            yield (share, *rest)


def _written(polynomial: fmpz_mpoly, field: Field) -> sp.Expr:
    """With the sign that does not open on a minus."""
    expression = factored.grouped(polynomial, field.generators)
    return -expression if expression.as_ordered_terms()[0].could_extract_minus_sign() else expression


def _size(expression: sp.Expr) -> tuple[int, str]:
    return sp.count_ops(expression), str(expression)
