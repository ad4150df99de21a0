"""Which of the plant's own modes a design leaves where they are."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from flint import acb, ctx

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived, under
from designkit.core.formatting import text
from designkit.design.forms import Form
from designkit.design.pole_lists import read_poles
from designkit.design.pole_patterns import Roots, pair
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear, polynomials
from designkit.math.arithmetic.field import exactly, to_expressions
from designkit.math.proofs.roots import enclose_roots

KEY = "keep_modes"
_NEAR = 0.01  # of a mode's distance from s = 0, or from z = 1
_EXACT = 1e-30
_NO_FORMULA = "a kept mode is a root of a polynomial above second order"


def read_kept(value: Any, reader: Reader) -> list[Roots]:
    if value is None or (isinstance(value, list | tuple) and not value):
        return []
    with under(KEY):
        return read_poles(value, reader, "keep")


@dataclass(frozen=True, eq=False)
class KeptModes:
    """Each value that was `named` stands for the eigenvalue of the plant's own A that is nearest to it."""

    form: Form
    named: list[Roots]

    @property
    def A(self) -> Array:
        """Not sampled, and in the pair's orientation."""
        size = len(self.form.rows)
        return self.form.shown(self.form.plant.system.A[:size, :size])

    @property
    def count(self) -> int:
        return sum(map(len, self.named))

    @property
    def missing(self) -> list[str]:
        return self.form.plant.parameters.missing([*self.A.flat, *_flat(self.named)])

    @cached_property
    def _polynomial(self) -> Array:
        with ctx.workprec(balls.PRECISIONS[-1]):
            return linear.characteristic_polynomial(balls.evaluate_array(self.A, self.form.model.point))

    def eigenvalues(self) -> list[acb]:
        """All of the plant's, at the working precision."""
        return enclose_roots(self._polynomial)

    def enclosures(self) -> list[acb]:
        """The kept ones, at the working precision, in the order in which they were named."""
        waiting, chosen = self.eigenvalues(), []
        for value in self._values(self.named):
            chosen.append(waiting.pop(int(np.argmin([abs(balls.to_complex(each - value)) for each in waiting]))))
        return chosen

    @cached_property
    def sharp(self) -> list[acb]:
        with ctx.workprec(balls.PRECISIONS[1]):
            return self.enclosures()

    @property
    def values(self) -> list[complex]:
        return list(map(balls.to_complex, self.sharp))

    def check(self) -> None:
        """Raises InputError unless the values name stable modes, with both halves of each pair, and leave some."""
        if self.count >= len(self.A):
            raise InputError(f"must leave at least one of the {text.count(len(self.A), 'mode')} to be placed.", KEY)
        discrete, symbolic = self.form.plant.discrete, self._with_open_parameters()
        with ctx.workprec(balls.PRECISIONS[1]):
            for name, value, mode in zip(_flat(self.named), self._values(self.named), self.sharp, strict=True):
                is_open = self.form.plant.parameters.missing([name]) or any(map(mode.overlaps, symbolic))
                if abs(value - mode) > _EXACT + (0 if is_open else _NEAR) * abs(mode - int(discrete)):
                    raise InputError(self._no_such_mode(name, value), KEY)
                if not (is_open or (abs(mode) < 1 if discrete else mode.real < 0)):
                    where = text.location(balls.to_complex(mode), discrete)
                    raise InputError(f"the mode at {where} does not decay, so it cannot be kept.", KEY)
        for mode in (values := self.values):
            if np.isclose(values, mode, 1e-12, 0).sum() != np.isclose(values, mode.conjugate(), 1e-12, 0).sum():
                where = text.location(mode, discrete)
                raise InputError(f"the modes at {where} are a pair, so name both or neither.", KEY)

    def _with_open_parameters(self) -> list[acb]:
        """The kept modes that depend on parameters without values. Where that is not known, all of them."""
        if not self.missing:
            return []
        with contextlib.suppress(NotDerived), ctx.workprec(balls.PRECISIONS[1]):
            return self._values([each for each in self.in_symbols() if self.form.plant.parameters.missing(each)])
        return self.sharp

    def _no_such_mode(self, name: sp.Expr, value: acb) -> str:
        discrete = self.form.plant.discrete
        if self.missing:
            return (
                f"{text.formula(name)} is no mode of the plant, or is named too often. Without values for "
                f"{text.named(self.missing)}, it must be an eigenvalue of A exactly."
            )
        modes = sorted(map(balls.to_complex, self.eigenvalues()), key=lambda mode: abs(mode - complex(value)))
        used = abs(modes[0] - complex(value)) <= _NEAR * abs(modes[0] - discrete)
        cause = "is named more often than the plant has that mode" if used else "is not within 1% of a mode"
        plane = " Name them in the s-plane, also for a sampled design." if self.form.model.sampled else ""
        listed = f"{text.variable(discrete)} = {text.poles(modes, discrete)}"
        return f"{text.pole(complex(value), discrete)} {cause}. The plant's modes are at {listed}.{plane}"

    def in_symbols(self) -> list[Roots]:
        """Raises NotDerived, unless each is a root of a linear or quadratic factor of det(sI - A)."""
        if isinstance(self._in_symbols, str):
            raise NotDerived(self._in_symbols)
        return self._in_symbols

    @cached_property
    def _in_symbols(self) -> list[Roots] | str:
        try:
            candidates = list(self._candidates())
        except NotDerived as obstacle:
            return str(obstacle)
        # Where two modes coincide at the values, the symbols that name one tell which is meant.
        own = set().union(*(each.free_symbols for each in _flat(self.named)))
        candidates.sort(key=lambda roots: len(own ^ sp.Tuple(*roots).free_symbols))
        waiting, found = list(self.sharp), []
        with ctx.workprec(balls.PRECISIONS[1]):
            for roots in candidates:
                taken = tuple(root for root in roots if _removed(self._values([(root,)])[0], waiting))
                found += [taken] if taken else []
        return _NO_FORMULA if waiting else found

    def _candidates(self) -> Iterator[Roots]:
        plant = self.form.plant
        polynomial = linear.characteristic_polynomial(
            exactly(list(self.A.flat), plant.parameters, plant.budget)(self.A)
        )
        for factor, multiplicity in polynomials.irreducible_factors(polynomial):
            if len(factor) == 2:
                yield from [tuple(to_expressions(-factor[1:]))] * multiplicity
            elif len(factor) == 3:
                centre, square = to_expressions(np.array([-factor[1] / 2, factor[2] - factor[1] ** 2 / 4]))
                real = not balls.evaluate(square, self.form.model.point) > 0
                roots = (
                    (centre + sp.sqrt(-square), centre - sp.sqrt(-square)) if real else pair(centre, sp.sqrt(square))
                )
                yield from [roots] * multiplicity

    def _values(self, groups: Sequence[Roots]) -> list[acb]:
        return [acb(balls.evaluate_complex(root, self.form.model.point)) for root in _flat(groups)]


def _flat(groups: Sequence[Roots]) -> list[sp.Expr]:
    return [root for roots in groups for root in roots]


def _removed(value: acb, waiting: list[acb]) -> bool:
    index = next((k for k, each in enumerate(waiting) if each.overlaps(value)), None)
    if index is not None:
        del waiting[index]
    return index is not None
