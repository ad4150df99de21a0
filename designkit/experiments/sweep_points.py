"""One design at many values of its parameters: by its closed form where that can be trusted, or designed again."""

import contextlib
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, NotDerived
from designkit.core.formatting import text
from designkit.design.control.compensator import Compensator
from designkit.design.control.controller import Controller
from designkit.design.fixed_gain import FixedGainDesign
from designkit.design.gain_function import GainFunction
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.field import exactly, to_expressions
from designkit.math.numeric.cancellation import ROUNDOFF, Bounded, bounded
from designkit.math.numeric.observability_margin import least_margins
from designkit.math.numeric.vectorised import Values, Vectorised

_BY_FORMULA, _DESIGNED_AGAIN = 4096, 16  # points in a chunk
_MOST_ENTRIES = 2**19  # of the matrices in a chunk
_NUDGE = 100 * ROUNDOFF
_POLE_TOLERANCE = 0.01
LOOP_MARGINS = ("phase", "upper gain", "lower gain")
AnyDesign = TypeVar("AnyDesign", bound=FixedGainDesign[Any])


class Points(NamedTuple):
    """A first axis counts the points. What does not exist at one is NaN."""

    gain: Array
    poles: Array
    stability: Array
    observability: Array
    recomputed: int


class Evaluator:
    def __init__(self, design: FixedGainDesign[Any], names: list[str]) -> None:
        form, outcome, parameters = design.structure, design.outcome, design.plant.parameters
        self._design, self._form, self._names = design, form, [name for name in names if name in parameters]
        if missing := [name for name in outcome.missing if name not in names]:
            raise DesignError(f"The sweep needs values for {text.named(missing)}; see `at`.")
        self._gain: GainFunction | None = None
        if outcome.formula is not None and not set(names) & set(outcome.substituted):
            with contextlib.suppress(NotDerived):
                convert = exactly(form.entries(form.model.symbols), parameters, design.plant.budget)
                pair = to_expressions(np.vstack(form.pair(form.converted(form.model.symbols, convert))))
                self._pair = Vectorised(pair, [*form.model.point, *form.model.entry_symbols])
                self._gain = GainFunction(outcome.formula, form, (), outcome.validity)

    @property
    def chunk(self) -> int:
        """How many points to take at once."""
        fitting = _MOST_ENTRIES // (len(self._form.rows) + len(self._form.columns)) ** 2
        return max(1, min(_BY_FORMULA if self._gain else _DESIGNED_AGAIN, fitting))

    def __call__(self, values: dict[str, Array]) -> Points:
        count, size, signals = len(next(iter(values.values()))), len(self._form.rows), len(self._form.columns)
        gain, pair = np.full((count, size, signals), np.nan), np.full((count, size + signals, size), np.nan)
        poles, again, recomputed = np.full((count, size), np.nan, complex), np.ones(count, dtype=bool), 0
        if self._gain:
            own = {self._design.plant.parameters[name].symbol: values[name] for name in self._names}
            gain, in_balls = self._gain.evaluate(own, count)
            again = self._by_formula(self._form.model.filled(own), gain, pair, poles)
            recomputed = int((in_balls | again).sum())
        for index in np.flatnonzero(again):
            gain[index] = pair[index] = poles[index] = np.nan
            self._design_again(
                {name: each[index] for name, each in values.items()}, gain[index], pair[index], poles[index]
            )
        margin, defined = np.full(count, np.nan), _is_finite(pair)
        if size and defined.any():
            margin[defined] = least_margins(pair[defined, :size], pair[defined, size:])
        distances = self._distances(poles)
        poles = np.take_along_axis(poles, np.lexsort((-poles.imag, distances)), axis=1)
        shown = np.where(_is_finite(gain)[:, None, None], self._design.published(gain), np.nan)
        return Points(shown, poles, distances.min(axis=1, initial=np.inf), margin, recomputed)

    def _distances(self, poles: Array) -> Array:
        return 1 - np.abs(poles) if self._form.model.discrete else -poles.real

    def _by_formula(self, values: Values, gain: Array, pair: Array, poles: Array) -> Array:
        """Fill in the pair and the poles, and tell at which points floating point cannot be trusted with them."""
        size, exists = gain.shape[1], _is_finite(gain)
        with np.errstate(all="ignore"):
            entries = {symbol: each.value for symbol, each in self._form.model.entry_bounds(values).items()}
            pair[:] = self._pair(values | entries)
            pair[np.broadcast_to(~self._surely_defined(values), len(pair))] = np.nan
            a, c = pair[:, :size], pair[:, size:]
            reach = np.abs(c) + np.abs(c).max(axis=2, keepdims=True, initial=0) * self._form.model.sampled / 10
            closed, rounding = a - gain @ c, _NUDGE * (np.abs(a) + np.abs(gain) @ reach)
            trusted = _is_finite(closed) & _is_finite(rounding)
            poles[trusted], trusted[trusted] = self._poles(closed[trusted], rounding[trusted])
        if not self._design.outcome.as_written:  # no gain is designed where a hidden mode does not decay
            trusted &= (self._distances(poles) > 1e-9).all(axis=1)
        return ~trusted if self._design.outcome.validity else exists & ~trusted

    def _surely_defined(self, values: Values) -> Array:
        """Whether the sample time is positive, every entry is real, and no divisor may be a rounded zero."""
        model, known = self._form.model, {symbol: Bounded(array, ROUNDOFF) for symbol, array in values.items()}
        entries = {entry for entry in (*self._design.plant.entries, model.period or sp.S.One) if not entry.is_Rational}
        sure = np.real(bounded(model.period or sp.S.One, known).value) > 0
        for entry in entries:
            value = bounded(entry, known).value
            sure = sure & np.isfinite(value) & (np.imag(value) == 0)
            for part in entry.atoms(sp.Pow, sp.log):
                if not (part.is_Pow and part.exp.is_Integer and part.exp > 0):
                    sure = sure & np.isfinite(bounded(part.args[0], known).error)
        return np.asarray(sure)

    def _poles(self, closed: Array, rounding: Array) -> tuple[Array, Array]:
        """The eigenvalues, and whether they hold still when the entries move by somewhat more than their rounding."""
        nudge = np.random.default_rng(0).uniform(-1, 1, closed.shape[1:])
        poles, moved = np.linalg.eigvals(closed), np.linalg.eigvals(closed + nudge * rounding)
        gaps = np.abs(poles[:, :, None] - moved[:, None, :]).min(axis=2, initial=np.inf)
        return poles, (gaps <= _POLE_TOLERANCE * np.abs(poles - self._form.model.discrete)).all(axis=1)

    def _design_again(self, values: dict[str, float], gain: Array, pair: Array, poles: Array) -> None:
        with contextlib.suppress(InputError, ZeroDivisionError):  # the model is undefined there
            design = _at(self._design, values)
            form = design.structure
            if form.rows == self._form.rows:
                pair[:] = balls.rounded(lambda: np.vstack(form.pair(form.model.numbers())))
                if design.verification.has_numbers:
                    gain[:], poles[:] = design.outcome.value, design.poles


class LoopPoints(NamedTuple):
    """For each point and input, the `LOOP_MARGINS`. They are NaN unless the loop is stable."""

    margins: Array
    recomputed: int = 0


class LoopEvaluator:
    chunk = _DESIGNED_AGAIN

    def __init__(self, observer: Observer, controller: Controller) -> None:
        self._observer, self._controller = observer, controller

    def __call__(self, values: dict[str, Array]) -> LoopPoints:
        found = np.full((len(next(iter(values.values()))), len(self._observer.plant.inputs), len(LOOP_MARGINS)), np.nan)
        for index, margins in enumerate(found):
            point = {name: each[index] for name, each in values.items()}
            with contextlib.suppress(InputError, DesignError):
                loop = Compensator(_at(self._observer, point), _at(self._controller, point))
                feedback = loop.controller.verify()["closed_loop_stable"]
                if loop.linear.observer.stability().holds and feedback.status == "proved":
                    margins[:] = [
                        (np.inf if each.phase is None else each.phase, each.gain_up or np.inf, each.gain_down or 0)
                        for each in loop.margins().values()
                    ]
        return LoopPoints(found)


def _at(design: AnyDesign, point: dict[str, float]) -> AnyDesign:
    return design.at(**{name: value for name, value in point.items() if name in design.plant.parameters})


def _is_finite(matrices: Array) -> Array:
    return np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
