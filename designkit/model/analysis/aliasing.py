"""Whether sampling keeps what the continuous plant shows, and which sample times would not.

Sampling can hide a mode only where two eigenvalues differ by a non-zero multiple of 2πj/T.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.linalg
import sympy as sp
from flint import acb, arb, ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Check, Step, equation, needs_values, status_of, step
from designkit.core.formatting import text
from designkit.core.formatting.notation import latex
from designkit.math.arithmetic import balls, linear, polynomials
from designkit.math.arithmetic.eigensystem import eigensystem
from designkit.math.arithmetic.field import to_expressions
from designkit.math.numeric.observability_margin import THIN, unit_rows, weakest_mode
from designkit.math.proofs.spectrum import enclose_eigenvalues
from designkit.math.symbolic.chains import Pair, find_chains_sharply, observable_part
from designkit.model.descriptor import paired
from designkit.model.modes import exact_pair, unobservable_subspace
from designkit.model.sampling import DesignModel, hold

_LARGEST_MULTIPLE = 12
_LARGEST_STACK = 48
_NEAR = 0.01


@dataclass(frozen=True, eq=False)
class Aliasing:
    """`rank` is that of the continuous plant, where it is known.

    Where `held`, the model is a transposed one and its outputs stand for inputs that are held between samples. The
    hold itself then wipes out a mode that completes a whole number of turns.
    """

    model: DesignModel
    rank: int | None
    held: bool = False
    unsampled_margin: Callable[[], float | None] = lambda: None  # where a thin one has its own warning

    @classmethod
    def of_dual(cls, model: DesignModel, pair: Pair, rank: int | None, held: bool) -> "Aliasing":
        """For a pair of expressions such as (Aᵀ, Bᵀ)."""
        return cls(DesignModel(paired(model.plant, *pair), model.sample_time), rank, held)

    @property
    def _quality(self) -> str:
        return "controllability" if self.held else "observability"

    def check(self, required: bool) -> Check:
        plant, id = self.model.plant, f"sampling_keeps_{self._quality}"
        evidence = {"avoid_multiples_of": self.times_to_avoid}
        if missing := self.model.missing(*plant.pair_entries):
            waiting = needs_values(id, missing)
            return replace(waiting, statement=waiting.statement + self._advice(), evidence=waiting.evidence | evidence)
        statement = {
            True: f"Sampling costs no mode its {self._quality}.",
            False: "Two modes differ by a multiple of 2πj/T, and the samples cannot tell them apart.",
            None: "Two modes may differ by a multiple of 2πj/T, and neither case could be proved.",
        }[self.keeps_rank]
        sample_time = f"T = {self.model.seconds:.6g}: "
        return Check(id, status_of(self.keeps_rank), required, sample_time + statement + self._advice(), evidence)

    def warnings(self) -> list[str]:
        if self.model.missing(*self.model.plant.pair_entries) or not self.keeps_rank:
            return []
        period = self.model.seconds or 0.0
        for time in self.times_to_avoid or []:
            nearest = max(1, round(period / time)) * time
            if abs(period - nearest) < _NEAR * time:
                return [
                    f"The sample time is within {text.percent(_NEAR)} of {nearest:.6g}, where aliasing hides a mode."
                ]
        if self.rank == self.model.plant.order:
            weakest = weakest_mode(self.model.floats.A, self.model.floats.C)
            if weakest.margin < THIN and not self._was_as_thin(weakest.margin):
                place = text.pole(weakest.mode, True, pair=True)
                return [
                    f"Once sampled, the mode at z = {place} has a thin {self._quality} margin, {weakest.margin:.2g}."
                ]
        return []

    def _was_as_thin(self, margin: float) -> bool:
        """Whether the plant's own warning covers it, as sampling has made it little worse."""
        before = self.unsampled_margin()
        return before is not None and before < THIN and before <= 10 * margin

    def steps(self) -> list[Step]:
        whole = latex(self.model.plant.parameters.fresh("n"))
        formulas = [equation("T", rf"{whole} \cdot {latex(time)}") for time in self._symbolic_times()]
        numbers = [equation("T", rf"{whole} \cdot {latex(time)}") for time in self.times_to_avoid or []]
        sentence = (
            "Two modes with equal real parts coincide after sampling when their frequencies differ by a whole "
            f"multiple of 2π/T. The {'inputs' if self.held else 'outputs'} may then be unable to tell them apart."
        )
        return [step("Sample times to avoid", sentence, formulas, numbers)] if formulas or numbers else []

    def _advice(self) -> str:
        if self.times_to_avoid is None:
            times = [text.formula(time) for time in self._symbolic_times()]
            return f" Where they are real, beware of multiples of {text.listed(times)}." if times else ""
        times = [f"{time:.6g}" for time in self.times_to_avoid[:6]]
        return f" Avoid whole multiples of {text.listed(times)}." if times else " No sample time needs avoiding."

    @cached_property
    def keeps_rank(self) -> bool | None:
        for precision in balls.PRECISIONS:
            with ctx.workprec(precision):
                turns = self._possible_turns()
            if turns == set():
                return True
        try:
            if find_chains_sharply(self._sampled).rank == self.rank:
                return True
        except NotDerived:
            return None
        return False if turns and self._certainly_lost(turns) else None

    def _sampled(self) -> Pair:
        if not self.held:
            return self.model.numbers().A, self.model.numbers().C
        A, C = self._continuous()
        both = hold(np.vstack([A, C]).T, balls.evaluate(self.model.sample_time, self.model.point)).T
        return both[: len(A)], both[len(A) :]

    def _continuous(self) -> Pair:
        system = self.model.plant.system
        return balls.evaluate_array(system.A, self.model.point), balls.evaluate_array(system.C, self.model.point)

    def _possible_turns(self) -> set[int] | None:
        """The k > 0 for which two eigenvalues may differ by 2πjk/T. None if the balls are too wide to tell."""
        rate = balls.evaluate(self.model.sample_time, self.model.point) / (2 * arb.pi())
        modes = enclose_eigenvalues(self._continuous()[0], roughly=ctx.prec == balls.PRECISIONS[0])
        turns = [(gap * rate).unique_fmpz() for gap in _gaps(modes) if (gap * rate).contains_integer()]
        return None if any(turn is None for turn in turns) else {int(turn) for turn in turns} - {0}

    def _certainly_lost(self, turns: set[int]) -> bool:
        """Run copies of the plant side by side, shifted by 2πjk/T, and sum their outputs.

        A mode that the sum hides, and one copy does not, is a mode that the samples hide. No exponential is needed.
        """
        plant, shifts = self.model.plant, [0, *sorted(turns)]
        if self.rank is None or 2 * len(shifts) * plant.order > _LARGEST_STACK:
            return False
        A, C = sp.Matrix(plant.system.A) * self.model.sample_time, sp.Matrix(plant.system.C)
        spins = [2 * sp.pi * k * sp.eye(plant.order) for k in shifts]
        copies = sp.diag(*(sp.Matrix([[A, spin], [-spin, A]]) for spin in spins))
        summed = sp.Matrix.hstack(*[sp.diag(C, C)] * len(shifts))
        stack = [np.array(matrix.tolist(), dtype=object) for matrix in (copies, summed)]
        rank = unobservable_subspace(stack[0], stack[1], plant, plant.states * 2 * len(shifts)).rank
        return rank is not None and rank < 2 * len(shifts) * self.rank

    @cached_property
    def times_to_avoid(self) -> list[float] | None:
        """The sample times whose whole multiples hide a mode, measured in floating point."""
        if self.model.plant.parameters.missing(self.model.plant.pair_entries) or self.rank is None:
            return None
        with ctx.workprec(balls.PRECISIONS[1]):
            A, C = self._continuous()
            if self.rank < len(A):
                A, C = observable_part(A, C, find_chains_sharply(self._continuous))
            enclosed = enclose_eigenvalues(A, roughly=True)
            gaps = {balls.to_float(gap) for gap in _gaps(enclosed)} - {0.0}
            modes = set(map(balls.to_complex, enclosed))
        if not gaps:
            return []
        patterns = _Patterns(balls.to_floats(A), balls.to_floats(C), modes, 2 * math.pi / max(gaps))
        times: list[float] = []
        undamped = [mode.imag for mode in modes if self.held and mode.real == 0 and mode.imag > 0]
        for time in sorted(2 * math.pi * k / gap for gap in gaps for k in range(1, _LARGEST_MULTIPLE + 1)):
            wiped_out = any(_is_whole(time * frequency / (2 * math.pi)) for frequency in undamped)
            if not _is_whole(time / np.array(times)).any() and (wiped_out or patterns.hide_a_mode(time)):
                times.append(time)
        return times

    def _symbolic_times(self) -> list[sp.Expr]:
        """π/ω for each quadratic factor of det(sI - A) that has parameters in it."""
        plant = self.model.plant
        if self.times_to_avoid == [] or not plant.parameters.used_in(plant.system.A.flat):
            return []
        try:
            A = exact_pair(plant.system.A, plant.system.C, plant)[0]
            factors = polynomials.irreducible_factors(linear.characteristic_polynomial(A))
            squares = to_expressions(
                np.array([4 * f[2] - f[1] * f[1] for f, _ in factors if len(f) == 3], dtype=object)
            )
        except NotDerived:
            return []
        oscillating = [square for square in squares if plant.parameters.signed(square).is_positive is not False]
        return [2 * sp.pi / sp.sqrt(square) for square in oscillating if square.free_symbols]


def _gaps(modes: Sequence[acb]) -> Iterator[arb]:
    """The differences in frequency of the eigenvalues whose real parts may be equal."""
    for (decay, first), (other, second) in itertools.combinations([(mode.real, mode.imag) for mode in modes], 2):
        if decay.overlaps(other):
            yield abs(first - second)


def _is_whole(number: Any) -> Any:
    return np.abs(number - np.round(number)) < 1e-9 * np.maximum(1, np.abs(number))


class _Patterns:
    """How the modes show in the outputs, for sample times from the `shortest` on."""

    def __init__(self, A: Array, C: Array, modes: Collection[complex], shortest: float) -> None:
        self._A, self._C, self._modes = A, unit_rows(C), np.array(list(modes))
        differences = self._modes - self._modes[:, np.newaxis]
        self._pairs = np.argwhere((np.abs(differences.real) * shortest < 1e-11) & (differences != 0))
        self._differences = differences[*self._pairs.T]
        self._at_outputs = cache(lambda index: self._C @ self._eigenvectors(self._modes[index]))

    def hide_a_mode(self, period: float) -> bool:
        """Whether some modes coincide after sampling whose patterns in the outputs are linearly dependent."""
        turns = self._differences * period / (2 * math.pi)
        alike = self._pairs[(np.abs(turns.real) < 1e-12) & _is_whole(turns.imag)]
        for mode in np.unique(alike[:, 0]).tolist():
            together = sorted([mode, *alike[alike[:, 0] == mode, 1].tolist()])
            patterns = unit_rows(np.hstack(list(map(self._at_outputs, together))).T)
            if np.linalg.matrix_rank(patterns, tol=1e-9) < len(patterns):
                return True
        return False

    def _eigenvectors(self, mode: complex) -> Array:
        """One decomposition of a large matrix serves all of its modes that lie well apart."""
        if len(self._A) > linear.LARGE:
            values, vectors, exponents = eigensystem(self._A)
            near = np.flatnonzero(np.abs(values - mode) <= 1e-6 * np.abs(values).max())
            if len(near) == 1 and abs(values[near[0]] - mode) <= 1e-12 * abs(mode):
                return vectors[:, near] * np.exp2(exponents)[:, np.newaxis]
        _, sizes, vectors = scipy.linalg.svd(mode * np.eye(len(self._A)) - self._A)
        return vectors[-max(1, int(np.sum(sizes <= 1e-14 * sizes[0]))) :].conj().T
