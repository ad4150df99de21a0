"""A Jacobian as a constant matrix plus constant matrices times terms, so that entries that share a term stay tied."""

import itertools
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array

_MOST_PRODUCTS = 16  # into which a product of sums is multiplied out
Parts = dict[sp.Expr, sp.Expr]
"""The number that multiplies each product of symbols and functions, or 1."""


class Split(NamedTuple):
    """constant + Σ term × its matrix of numbers"""

    constant: Array
    terms: dict[sp.Expr, Array]


def split(matrix: Array) -> Split:
    """By shared products, or entry by entry where that takes fewer terms."""
    entries = [parts_of(entry) for entry in matrix.flat]
    constant = np.array([each.pop(sp.S.One, sp.S.Zero) for each in entries], dtype=object).reshape(matrix.shape)
    by_product: dict[sp.Expr, Array] = {}
    by_entry: dict[sp.Expr, Array] = {}
    for index, parts in zip(np.ndindex(matrix.shape), entries, strict=True):
        for product, number in parts.items():
            by_product.setdefault(product, np.full(matrix.shape, sp.S.Zero))[index] = number
        if parts:
            lead = parts[min(parts, key=sp.default_sort_key)]
            whole = sp.Add(*(number / lead * product for product, number in parts.items()))
            by_entry.setdefault(whole, np.full(matrix.shape, sp.S.Zero))[index] = lead
    return Split(constant, min(_merged(by_product), _merged(by_entry), key=len))


def parts_of(expression: sp.Expr) -> Parts:
    if expression.is_number:
        return {sp.S.One: expression} if expression != 0 else {}
    pairs = [(expression, sp.S.One)]
    if expression.is_Add:
        pairs = [pair for each in expression.args for pair in parts_of(each).items()]
    elif expression.is_Mul:
        factors = [parts_of(each).items() for each in expression.args]
        if np.prod([float(len(each)) for each in factors]) <= _MOST_PRODUCTS:
            pairs = [(sp.Mul(*(p for p, _ in c)), sp.Mul(*(n for _, n in c))) for c in itertools.product(*factors)]
    parts: Parts = {}
    for product, number in pairs:
        factor, rest = product.as_independent(*product.free_symbols, as_Add=False)
        factor, rest = (product, sp.S.One) if product.is_number else (factor, rest)
        parts[rest] = parts.get(rest, sp.S.Zero) + factor * number
    return {product: number for product, number in parts.items() if number != 0}


def _merged(terms: dict[sp.Expr, Array]) -> dict[sp.Expr, Array]:
    """Terms whose matrices are multiples of one another become one."""
    groups: dict[tuple[sp.Expr, ...], list[tuple[sp.Expr, sp.Expr]]] = {}
    for term in sorted(terms, key=sp.default_sort_key):
        lead = next(entry for entry in terms[term].flat if entry != 0)
        groups.setdefault(tuple(entry / lead for entry in terms[term].flat), []).append((term, lead))
    merged: dict[sp.Expr, Array] = {}
    for members in groups.values():
        first, lead = members[0]
        total = sp.Add(*(term * number / lead for term, number in members))
        merged[total] = merged.get(total, 0) + terms[first]
    return merged
