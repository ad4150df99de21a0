"""Where a set of polynomials in the parameters vanishes, split into cases and pruned by the declared signs.

A case is a reduced Gröbner basis. Splitting and pruning keep the set of admissible real zeros exactly as it is.
"""

import itertools
from collections.abc import Iterable, Iterator

import sympy as sp
from flint import fmpz_mpoly, fmpz_mpoly_vec, fmpz_poly

from designkit.math.arithmetic.field import Field, OverBudget
from designkit.math.arithmetic.polynomials import coefficients_in

Case = list[fmpz_mpoly]
_LARGEST_BASIS = 60
_LARGEST_RESULTANT_INPUT = 400  # the product of the two numbers of terms


class Zeros:
    """`nonzero` holds polynomials that cannot vanish because the model divides by them."""

    def __init__(self, field: Field, nonzero: Iterable[fmpz_mpoly]) -> None:
        self.field = field
        self.nonzero = [factor for polynomial in nonzero for factor, _ in field.factors(polynomial)[1]]
        self.signed = [field.parameters.signed(generator) for generator in field.generators]

    def cases(self, polynomials: Iterable[fmpz_mpoly]) -> list[Case]:
        """All of the polynomials vanish exactly where all of one case do. They are drawn only as needed."""
        cases: list[Case] = [[]]
        for polynomial in polynomials:
            cases = self._without_special([part for case in cases for part in self._narrow(case, polynomial)])
            if not cases:
                break
        return [self._shortest(case) for case in cases]

    def imply(self, polynomials: Case, others: Case) -> bool:
        """Whether the others vanish wherever these all do. To imply 1 is to have no common zero."""
        basis = self._basis(polynomials)
        return all(self._implies(basis, other) for other in others)

    def _narrow(self, case: Case, polynomial: fmpz_mpoly) -> list[Case]:
        if self._implies(case, polynomial):
            return [case]
        return [part for way in self._ways(polynomial) for part in self._split(case + way)]

    def _split(self, polynomials: Case) -> list[Case]:
        basis = self._basis(polynomials)
        if any(self._implies(basis, divisor) for divisor in self.nonzero):
            return []
        for consequence in self._consequences(basis):
            ways = self._ways(consequence)
            if not any(all(self._implies(basis, polynomial) for polynomial in way) for way in ways):
                return [part for way in ways for part in self._split(basis + way)]
        return [basis]

    def _consequences(self, basis: Case) -> Iterator[fmpz_mpoly]:
        """The basis, then what is left when a variable that one element gives linearly is put into another."""
        yield from basis
        for first, second in itertools.permutations(basis, 2):
            if len(first) * len(second) <= _LARGEST_RESULTANT_INPUT:
                for variable, (degree, other) in enumerate(zip(first.degrees(), second.degrees(), strict=True)):
                    if degree == 1 and other > 0:
                        yield first.resultant(second, variable)

    def _ways(self, polynomial: fmpz_mpoly) -> list[Case]:
        """The alternatives under which one polynomial vanishes."""
        if self.field.vanishes(polynomial):
            return [[]]
        ways = []
        for factor, _ in self.field.factors(polynomial)[1]:
            if factor in self.nonzero or self._never_vanishes(factor):
                continue
            # Terms that all have one sign can vanish only together.
            together = len(factor) > 1 and self._common_sign(factor)
            ways.append(
                [self.field.ring.from_dict({powers: 1}) for powers in factor.monoms()] if together else [factor]
            )
        return ways

    def _never_vanishes(self, factor: fmpz_mpoly) -> bool:
        degrees = {variable: degree for variable, degree in enumerate(factor.degrees()) if degree > 0}
        if not any(self.signed[variable].free_symbols for variable in degrees) or self._strict_sign(factor):
            return True
        if len(degrees) == 1:
            return not self._has_admissible_root(factor, *degrees)
        quadratics = [variable for variable, degree in degrees.items() if degree == 2]
        return len(factor) < 30 and any(self._strict_sign(factor.discriminant(v)) < 0 for v in quadratics)

    def _has_admissible_root(self, factor: fmpz_mpoly, variable: int) -> bool:
        coefficients = [sum(coefficient.coeffs()) for coefficient in coefficients_in(factor, variable)]
        roots = [root.real for root, _ in fmpz_poly(coefficients[::-1]).complex_roots() if root.imag == 0]
        signed = self.signed[variable]
        return any(
            not (root < 0 and signed.is_nonnegative) and not (root > 0 and signed.is_nonpositive) for root in roots
        )

    def _terms(self, polynomial: fmpz_mpoly) -> Iterator[sp.Expr]:
        for powers, coefficient in polynomial.terms():
            factors = (signed ** int(power) for signed, power in zip(self.signed, powers, strict=True) if power)
            yield sp.Mul(1 if coefficient > 0 else -1, *factors)

    def _common_sign(self, polynomial: fmpz_mpoly) -> int:
        """1 if no term can be negative, -1 if none can be positive, and otherwise 0."""
        if all(term.is_nonnegative for term in self._terms(polynomial)):
            return 1
        return -1 if all(term.is_nonpositive for term in self._terms(polynomial)) else 0

    def _strict_sign(self, polynomial: fmpz_mpoly) -> int:
        sign = self._common_sign(polynomial)
        return sign if sign and any(term.is_nonzero for term in self._terms(polynomial)) else 0

    def _basis(self, polynomials: Case) -> Case:
        if len(polynomials) < 2:
            return polynomials
        self.field.spend(200 * sum(map(len, polynomials)) ** 2)
        limits = (_LARGEST_BASIS, self.field.budget // 4, 1000)
        basis, complete = fmpz_mpoly_vec(polynomials, self.field.ring).buchberger_naive(limits=limits)
        if not complete:
            raise OverBudget(self.field.budget)
        return sorted(basis.autoreduction(), key=len)

    def _implies(self, basis: Case, polynomial: fmpz_mpoly) -> bool:
        self.field.spend(100 * len(polynomial) * sum(map(len, basis)))
        remainder = polynomial.reduction_primitive_part(fmpz_mpoly_vec(basis, self.field.ring)) if basis else polynomial
        return remainder.is_zero()

    def _without_special(self, cases: list[Case]) -> list[Case]:
        """Drop each case that lies within another."""
        kept = list(cases)
        for case in reversed(cases):
            others = [other for other in kept if other is not case]
            if any(all(self._implies(case, polynomial) for polynomial in other) for other in others):
                kept = others
        return kept

    def _shortest(self, case: Case) -> Case:
        """Drop each condition that follows from the others."""
        for polynomial in sorted(case, key=lambda each: (each.total_degree(), len(each)), reverse=True):
            others = [other for other in case if other is not polynomial]
            if others and any(self._implies(self._basis(others), polynomial * unit) for unit in self._units()):
                case = others
        return case

    def _units(self) -> list[fmpz_mpoly]:
        """Multipliers that change no admissible zero."""
        variables = [v for v, signed in zip(self.field.ring.gens(), self.signed, strict=True) if signed.is_nonzero]
        return [self.field.one, *variables, *self.nonzero]
