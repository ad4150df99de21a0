"""The optimal gain by spectral factorisation, in the filter's orientation.

The optimal poles are the stable roots of a polynomial φ that is its own mirror image: φ(s) = p(s) p(-s), or
φ(z) = S p(z) p(1/z). Up to second order, square roots give p. Taking each one positive picks the stable factor, and
there is one exactly where every radicand is above zero.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.formatting.notation import latex
from designkit.core.parameters import Parameter, Parameters
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import Field, OverBudget, to_expression, to_expressions
from designkit.math.numeric.riccati import Riccati
from designkit.math.symbolic.matching import Matching, match_coefficients
from designkit.math.symbolic.radicals import Named, Radicals, Validity
from designkit.synthesis.spectral.symbolic_riccati import Statement

LARGEST_CLOSED_FORM = 2
_LARGEST_COVARIANCE = 5  # rows that are tied together, since it has a condition for each subset of them

Route = Literal["matching", "alpha-beta", "merged", "hamiltonian"]


class Spectrum(NamedTuple):
    """The terms of φ for one output, from the highest power down. In discrete time they are multiplied by zⁿ."""

    plant: Array
    cross: Array
    noise: Array

    @property
    def total(self) -> Array:
        return self.plant + self.cross + self.noise


class Factorisation(NamedTuple):
    """Expressions. Without `names`, the coefficients of the factor in `matching.wanted` are unknowns."""

    route: Route
    abbreviations: dict[sp.Symbol, sp.Expr]
    spectrum: Array
    names: list[Named]
    matching: Matching
    gain: Array  # in the names
    validity: Validity  # likewise
    formula: Array  # in the parameters
    formula_validity: Validity


def mirrored(polynomial: Array, discrete: bool) -> Array:
    """p(-s), or zⁿ p(1/z)."""
    return polynomial[::-1] if discrete else polynomial * [(-1) ** k for k in reversed(range(len(polynomial)))]


def spectrum_of(problem: Riccati, discrete: bool) -> Spectrum:
    """In any arithmetic. A continuous one is divided by R, so that its stable factor is monic."""
    A, C, Q, R, N = problem
    a, weights, _ = match_coefficients(A, C, linear.zeros(0))
    a, numerators = a[:, np.newaxis], np.vstack([linear.zeros(1, len(A)), weights])
    cross = linear.multiply(numerators, N, a.T)

    def folded(products: Array) -> Array:
        """Entry (i, j) multiplies the i-th power from the top by the mirror image of the j-th."""
        powers = linear.identity(len(a))
        total = sum(linear.convolve(unit, mirrored(row, discrete)) for unit, row in zip(powers, products, strict=True))
        return np.asarray(total) if discrete else linear.scaled(np.asarray(total), 1 / R[0, 0])

    terms = linear.multiply(a, R, a.T), cross + cross.T, linear.multiply(numerators, Q, numerators.T)
    return Spectrum(*map(folded, terms))


@functools.lru_cache(maxsize=32)
def factorise(statement: Statement) -> Factorisation | str:
    """Or why that was not done. It does not depend on the values, so a table or a sweep derives it once."""
    try:
        return _Algebra(statement).factorisation()
    except NotDerived as obstacle:
        return str(obstacle)
    except ZeroDivisionError:
        return "the outputs do not reveal every mode"


class _Algebra:
    def __init__(self, statement: Statement) -> None:
        self.statement, parameters = statement, Parameters(statement.parameters)
        letters = [*(f"b_{k}" for k in range(statement.order)), "S", "g", "f_0", "f_1", "lambda", "rho"]
        self.symbols = {letter: parameters.fresh(letter) for letter in letters}
        signs = Parameters([*parameters.values(), *(Parameter(s, sign="positive") for s in self.symbols.values())])
        self.field = Field([*statement.expressions, *self.symbols.values()], signs, statement.budget)
        weights = [entry for matrix in statement.arrays[3:] for entry in matrix.flat]
        self.radicals = Radicals(self.field, set().union(*(entry.free_symbols for entry in weights)))

    def factorisation(self) -> Factorisation:
        problem, discrete, radicals = self.statement.problem(self.field), self.statement.discrete, self.radicals
        route, mixture = self._route(problem), linear.identity(len(problem.C))
        if route == "merged":
            problem, mixture = _one_sensor(problem)
        if route == "hamiltonian":
            spectrum, matching, gain = self._by_hamiltonian(problem)
        else:
            spectrum = spectrum_of(problem, discrete).total
            route = "alpha-beta" if discrete and _is_alpha_beta(problem, spectrum) else route
            matching, gain = self._by_matching(problem, spectrum, route)
        if sum(self.field.element(entry).terms for entry in (*gain.flat, *spectrum)) > self.statement.budget:
            raise OverBudget(self.statement.budget)
        if radicals.names:
            self._require_covariances()
        shortest = functools.partial(balls.each, radicals.shortest)
        gain = self._in_alpha_and_beta(problem) if route == "alpha-beta" else shortest(gain) @ to_expressions(mixture)
        validity = radicals.validity()
        return Factorisation(
            route,
            dict(self.statement.abbreviations),
            shortest(spectrum),
            radicals.names,
            Matching(*map(to_expressions, matching)),
            gain,
            validity,
            balls.each(self._written_out, gain),
            Validity(*(list(map(self._written_out, kind)) for kind in validity)),
        )

    def _written_out(self, expression: sp.Expr) -> sp.Expr:
        return self.radicals.written_out(expression).xreplace(dict(self.statement.abbreviations))

    def _route(self, problem: Riccati) -> Route:
        (outputs, order), discrete = problem.C.shape, self.statement.discrete
        if not discrete and order <= LARGEST_CLOSED_FORM and (outputs > 1 or _is_unobservable(problem)):
            return "hamiltonian"
        if outputs == 1:
            return "matching"
        if order > 1 or not all(map(linear.is_zero, problem.N.flat)):
            raise NotDerived("in discrete time, several signals have one only for one state and no cross term")
        return "merged"

    def _by_matching(self, problem: Riccati, spectrum: Array, route: Route) -> tuple[Matching, Array]:
        A, C, _, R, _ = problem
        if len(A) > LARGEST_CLOSED_FORM:
            factor = [self.field.element(self.symbols[f"b_{k}"]) for k in reversed(range(len(A)))]
        elif not self.statement.discrete:
            factor = self._continuous_factor(spectrum)
        elif route == "alpha-beta":
            factor, variance = self._alpha_beta_factor(spectrum, R[0, 0])
        else:
            factor, variance = self._discrete_factor(spectrum)
        matching = match_coefficients(A, C, np.array([self.field.element(1), *factor], dtype=object))
        change = (matching.wanted - matching.plant)[1:, np.newaxis]
        if not self.statement.current or len(A) > LARGEST_CLOSED_FORM:
            return matching, linear.solve(matching.weights, change)
        # C L = 1 - R/S, and C A L is the first change. This needs no inverse of A.
        sides = np.array([[1 - R[0, 0] / variance], change[0]], dtype=object)
        return matching, linear.solve(np.vstack([C, linear.multiply(C, A)])[: len(A)], sides[: len(A)])

    def _by_hamiltonian(self, problem: Riccati) -> tuple[Array, Matching, Array]:
        """p(H) [I; P] = 0, of which the upper rows give P wherever the pair is observable."""
        A, C, Q, R, N = problem
        order, weighted, explained = len(A), linear.solve(R, C), linear.solve(R, N.T)
        A, Q = A - linear.multiply(N, weighted), Q - linear.multiply(N, explained)
        H = np.block([[A.T, -linear.multiply(C.T, weighted)], [-Q, -A]])
        spectrum = linear.scaled(linear.characteristic_polynomial(H), (-1) ** order)
        factor = np.array([self.field.element(1), *self._continuous_factor(spectrum)], dtype=object)
        upper, lower = np.vsplit(linear.apply_polynomial(factor, H, linear.identity(2 * order)), 2)
        rows = lower if linear.is_zero(linear.determinant(upper[:, order:])) else upper
        P = linear.solve(rows[:, order:], -rows[:, :order])
        matching = Matching(linear.characteristic_polynomial(problem.A), linear.zeros(0, order), factor)
        return spectrum, matching, linear.multiply(P, weighted.T) + explained.T

    def _continuous_factor(self, spectrum: Array) -> list[Any]:
        """(s² + b₁ s + b₀)(s² - b₁ s + b₀) = s⁴ + (2 b₀ - b₁²) s² + b₀²"""
        b_0 = self._name("b_0", r"\sqrt{\varphi_0}", self.radicals.root(spectrum[-1]))
        if len(spectrum) == 3:
            return [b_0]
        rule = rf"\sqrt{{2 {self._latex('b_0')} - \varphi_2}}"
        return [self._name("b_1", rule, self.radicals.root(2 * b_0 - spectrum[2])), b_0]

    def _discrete_factor(self, spectrum: Array) -> tuple[list[Any], Any]:
        """With S. A stable p of second order is positive at z = 1 and at z = -1, where φ = S p²."""
        at_one, at_minus_one = _at_the_ends(spectrum)
        if len(spectrum) == 3:
            rule = r"\frac{\varphi_0 + \sqrt{\varphi(1)\,\varphi(-1)}}{2}"
            S = self._name(
                "S", rule, (self.radicals.shortest(spectrum[1]) + self.radicals.root(at_one, at_minus_one)) / 2
            )
            return [spectrum[0] / S], S
        f_0 = self._name("f_0", r"\sqrt{\varphi(1)}", self.radicals.root(at_one))
        f_1 = self._name("f_1", r"\sqrt{\varphi(-1)}", self.radicals.root(at_minus_one))
        total, both = to_expression(f_0 + f_1), f"{self._latex('f_0')} + {self._latex('f_1')}"
        self.radicals.positive.append(radicand := total**2 - self.radicals.shortest(16 * spectrum[0]))
        g = self._name("g", rf"{both} + \sqrt{{\left({both}\right)^2 - 16 \varphi_2}}", total + sp.sqrt(radicand))
        return [2 * (f_0 - f_1) / g, 16 * spectrum[0] / g**2], g**2 / 16

    def _alpha_beta_factor(self, spectrum: Array, R: Any) -> tuple[list[Any], Any]:
        self._name("lambda", r"\sqrt{\varphi(1)/R}", self.radicals.root(_at_the_ends(spectrum)[0] / R))
        index = self.symbols["lambda"]
        rho = self._name("rho", "", sp.Mul(sp.S.One / 4, 4 + index - sp.sqrt(index**2 + 8 * index), evaluate=False))
        return [1 - rho**2 + 2 * (1 - rho) ** 2 - 2, rho**2], R / rho**2

    def _in_alpha_and_beta(self, problem: Riccati) -> Array:
        """The same gain, as a combination of 1 - ρ² and 2 (1 - ρ)², which is how it is known."""
        rho, (A, C) = self.symbols["rho"], problem[:2]
        shares = linear.solve(np.vstack([C, linear.multiply(C, A) - C]), linear.identity(2))
        shares = shares if self.statement.current else linear.multiply(A, shares)
        return to_expressions(shares) @ np.array([[1 - rho**2], [2 * (1 - rho) ** 2]], dtype=object)

    def _name(self, letter: str, rule: str, expression: sp.Expr) -> Any:
        return self.radicals.name(self.symbols[letter], rule, expression)

    def _latex(self, letter: str) -> str:
        return latex(self.symbols[letter])

    def _require_covariances(self) -> None:
        """Every principal minor of [Q N; Nᵀ R] is at least zero, and R is definite where the method needs that."""
        _, _, _, Q, R, N = self.statement.arrays
        joint = np.block([[Q, N], [N.T, R]])
        for rows in sp.Matrix(joint).connected_components():
            if not any(entry.free_symbols for entry in joint[np.ix_(rows, rows)].flat):
                continue
            if len(rows) > _LARGEST_COVARIANCE:
                raise NotDerived("too many of the weights are tied together")
            for size in range(1, len(rows) + 1):
                self.radicals.nonnegative += [self._minor(joint, each) for each in itertools.combinations(rows, size)]
        if not self.statement.singular:
            self.radicals.positive += [self._minor(R, range(size + 1)) for size in range(len(R))]

    def _minor(self, matrix: Array, rows: Sequence[int]) -> sp.Expr:
        return to_expression(linear.determinant(self.field.array(matrix[np.ix_(rows, rows)])))


def _is_unobservable(problem: Riccati) -> bool:
    return linear.is_zero(linear.determinant(match_coefficients(problem.A, problem.C, linear.zeros(0)).weights))


def _one_sensor(problem: Riccati) -> tuple[Riccati, Array]:
    """Sensors of a single state tell what their weighted mean does. With the weights of that mean."""
    weighted = linear.solve(problem.R, problem.C).T
    variance = 1 / linear.multiply(weighted, problem.C)
    merged = problem._replace(C=linear.identity(1), R=variance, N=linear.zeros(1, 1))
    return merged, linear.multiply(variance, weighted)


def _at_the_ends(spectrum: Array) -> tuple[Any, Any]:
    """φ(1) and φ(-1)."""
    return sum(spectrum), (sum(spectrum[::2]) - sum(spectrum[1::2])) * (-1) ** (len(spectrum) // 2)


def _is_alpha_beta(problem: Riccati, spectrum: Array) -> bool:
    """A double pole at z = 1, and noise that reaches the output as a held acceleration does."""
    R = problem.R[0, 0]
    if len(problem.A) != 2 or linear.is_zero(R):
        return False
    _, a_1, a_0 = linear.characteristic_polynomial(problem.A)
    return all(map(linear.is_zero, (a_1 + 2, a_0 - 1, spectrum[0] - R, _at_the_ends(spectrum)[1] - 16 * R)))
