"""A rational function in few letters: factored, divided through, and collected by powers.

Each sum is a polynomial in which powers may be negative, so that (M g + 6 M l w²)/(M l) can become g/l + 6 w².
"""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import sympy as sp
from flint import fmpz_mpoly

from designkit.core.formatting import text
from designkit.math.arithmetic import factored
from designkit.math.arithmetic.field import Field, Ratio

Powers = tuple[int, ...]
Term = tuple[Powers, int | Fraction]
Terms = tuple[Term, ...]

LONG_NUMBER = 24  # the letters that it takes to name a number and to give its value
_MOST_TERMS = 120
_MOST_TERMS_SEARCHED = 5  # beyond these, only the most promising split is followed


class _Spelling(NamedTuple):
    """Most spellings are dropped, so SymPy builds only the one that is kept."""

    letters: int
    build: Callable[[], sp.Expr]


class Grouping:
    """Writes the ratios of one field. Sums are collected by the powers of the `leading` symbols first."""

    def __init__(self, field: Field, leading: Collection[sp.Symbol]) -> None:
        self._field = field
        self._leading = [index for index, each in enumerate(field.generators) if each in leading]
        self._widths = [name_letters(each) if each.is_Symbol else 8 for each in field.generators]
        self._unit: Term = ((0,) * len(field.generators), 1)
        self._product = functools.cache(self._best_product)
        self._sum = functools.cache(self._best_sum)
        self._factors = functools.cache(self._find_factors)
        self._letters = functools.cache(self._count_letters)

    def written(self, ratio: Ratio) -> sp.Expr:
        if ratio.terms > _MOST_TERMS or ratio.numerator.is_zero():
            return ratio.expression()
        content, divisors = self._factored(_terms(ratio.denominator))
        top = self._product(_divided(_terms(ratio.numerator), content)).build()
        return sp.Mul(top, *(self._sum(divisor).build() ** -power for divisor, power in divisors))

    def _best_product(self, terms: Terms) -> _Spelling:
        if len(terms) == 1:
            return _Spelling(self._letters(terms[0]), lambda: self._monomial(terms[0]))
        content, factors = self._factored(terms)
        options = [self._sum(terms)]
        if len(factors) > 1 or factors[0][1] > 1:
            options.append(self._times(content, factors))
        if (common := self._common(terms)) != self._unit:
            options.append(self._times(common, [(_divided(terms, common), 1)]))
        return min(reversed(options), key=lambda option: option.letters)

    def _times(self, term: Term, factors: Sequence[tuple[Terms, int]]) -> _Spelling:
        sums = [(self._sum(factor), power) for factor, power in factors]
        letters = self._letters(term) + sum(each.letters + 3 * (1 + (power > 1)) for each, power in sums)
        letters -= 2 * (abs(term[1]) == 1 and max(term[0]) <= 0)  # the sum stands in place of a 1
        return _Spelling(letters, lambda: sp.Mul(self._monomial(term), *(each.build() ** n for each, n in sums)))

    def _best_sum(self, terms: Terms) -> _Spelling:
        by_leading = _split(terms, lambda powers: [powers[index] for index in self._leading])
        if len(by_leading) > 1:
            return self._added(by_leading)
        splits = sorted(dict.fromkeys(self._splits(terms)), key=lambda split: sum(map(self._estimate, split)))
        tried = [tuple((term,) for term in terms), *splits[: 2 if len(terms) <= _MOST_TERMS_SEARCHED else 1]]
        return min(map(self._added, tried), key=lambda option: option.letters)

    def _splits(self, terms: Terms) -> Iterator[tuple[Terms, ...]]:
        """By the powers of one symbol, and by whether a term has the symbol at all."""
        for index in range(len(self._widths) if len(terms) > 2 else 0):
            if len({powers[index] for powers, _ in terms}) > 1:
                both = _split(terms, lambda p: [p[index]]), _split(terms, lambda p: [p[index] != 0])  # noqa: B023
                yield from (split for split in both if 1 < len(split) < len(terms))

    def _added(self, groups: Sequence[Terms]) -> _Spelling:
        parts = list(map(self._product, groups))
        return _Spelling(sum(part.letters + 3 for part in parts) - 3, lambda: sp.Add(*(p.build() for p in parts)))

    def _estimate(self, terms: Terms) -> int:
        """The letters with only the factors taken out."""
        content, factors = self._factored(terms)
        return min(self._flat(terms), self._flat((content,)) + sum(self._flat(each) for each, _ in factors))

    def _flat(self, terms: Terms) -> int:
        return sum(self._letters(term) + 3 for term in terms)

    def _common(self, terms: Terms) -> Term:
        """What to put before the bracket: of each symbol, the power that leaves the fewest letters."""
        powers = []
        for index, column in enumerate(zip(*(each for each, _ in terms), strict=True)):
            options = [min(column)] if index in self._leading or min(column) >= 0 else sorted({0, *column}, key=abs)
            powers.append(min(options, key=lambda p: (p != 0) + sum(each != p for each in column)))
        number = _content(terms)[1]
        pulled = [(tuple(powers), each) for each in (number, 1 if number > 0 else -1)]
        return min(pulled, key=lambda term: self._letters(term) + self._flat(_divided(terms, term)))

    def _factored(self, terms: Terms) -> tuple[Term, list[tuple[Terms, int]]]:
        """A single term, and the irreducible sums that it multiplies."""
        if len(terms) == 1:
            return terms[0], []
        powers, number = content = _content(terms)
        sign, factors = self._factors(_divided(terms, content))
        return (powers, number * sign), factors

    def _find_factors(self, primitive: Terms) -> tuple[int, list[tuple[Terms, int]]]:
        if len(primitive) == 2:
            return 1, [(primitive, 1)]
        sign, found = factored.factorise(self._field.ring.from_dict({p: int(c) for p, c in primitive}))
        factors = []
        for polynomial, power in found:
            content = _content(terms := _terms(polynomial))
            sign *= int(content[1]) ** power
            factors.append((_divided(terms, content), power))
        return sign, factors

    def _count_letters(self, term: Term) -> int:
        powers, number = term
        letters = sum(width + 1 + 3 * (abs(p) > 1) for p, width in zip(powers, self._widths, strict=True) if p)
        letters += (0, 1, 3)[min(2, sum(p < 0 for p in powers))]  # a division is worth avoiding
        if abs(number) != 1 or not any(p > 0 for p in powers):
            letters += number_letters(abs(number.numerator), number.denominator) + 1
        return letters - 1

    def _monomial(self, term: Term) -> sp.Expr:
        powers, number = term
        symbols = (each**power for each, power in zip(self._field.generators, powers, strict=True) if power)
        return sp.Mul(sp.Rational(number.numerator, number.denominator), *symbols)


def name_letters(symbol: sp.Symbol) -> int:
    """A name of ours reads as one word, however it is spelled."""
    return 2 if symbol.is_Dummy else len(symbol.name)


def number_letters(top: int, bottom: int) -> int:
    if text.is_long_number(top, bottom):
        return LONG_NUMBER
    return len(f"{top / bottom:g}") if text.is_decimal(top, bottom) else len(f"{top}/{bottom}".removesuffix("/1"))


def _terms(polynomial: fmpz_mpoly) -> Terms:
    return tuple(sorted(((tuple(map(int, powers)), int(c)) for powers, c in polynomial.terms()), reverse=True))


def _content(terms: Terms) -> Term:
    """The greatest common divisor, with the sign that leaves most terms positive, or else the first."""
    numbers = [number for _, number in terms]
    size = _quotient(math.gcd(*(n.numerator for n in numbers)), math.lcm(*(n.denominator for n in numbers)))
    balance = sum(1 if number > 0 else -1 for number in numbers) or numbers[0]
    return tuple(map(min, zip(*(powers for powers, _ in terms), strict=True))), size if balance > 0 else -size


def _divided(terms: Terms, divisor: Term) -> Terms:
    return tuple((tuple(map(int.__sub__, powers, divisor[0])), _quotient(c, divisor[1])) for powers, c in terms)


def _quotient(top: int | Fraction, bottom: int | Fraction) -> int | Fraction:
    """Whole where it can be, since fractions are slow."""
    return Fraction(top, bottom) if top % bottom else top // bottom


def _split(terms: Terms, key: Callable[[Powers], list[int]]) -> tuple[Terms, ...]:
    groups: dict[tuple[int, ...], list[Term]] = {}
    for term in terms:
        groups.setdefault(tuple(key(term[0])), []).append(term)
    return tuple(map(tuple, groups.values()))
