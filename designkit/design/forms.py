"""The recurrence in which a gain is used. Placement, proofs, simulation and the report all take it from here."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, choose, spelled
from designkit.core.findings import Step
from designkit.core.formatting import notation
from designkit.design.base import Record
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.frequency import Realization
from designkit.math.symbolic.chains import Pair
from designkit.model.linear_system import LinearSystem
from designkit.model.modes import UnobservableSubspace
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel
from designkit.program.estimators.constant_gain import Recurrence


@dataclass(frozen=True, eq=False)
class Form(ABC):
    """A gain M acts through a pair (a, c), and its poles are those of a - M c. Methods work in any arithmetic."""

    plant: Plant
    model: DesignModel
    every: int = field(default=1, kw_only=True)  # samples from one measurement to the next

    letter: ClassVar[str] = "L"
    uses: ClassVar[tuple[str, ...]] = ("A", "C")
    subject: ClassVar[str] = "error"
    takes_enclosures: ClassVar[bool] = True  # whether `closed_matrix` needs only sums and products
    remark: ClassVar[str] = ""

    @property
    @abstractmethod
    def pair_letters(self) -> tuple[str, str]:
        """The pair in LaTeX."""

    @property
    def closed(self) -> str:
        """The matrix whose poles are placed, in LaTeX."""
        return "{} - L {}".format(*self.pair_letters)

    @abstractmethod
    def pair(self, system: LinearSystem) -> Pair: ...

    @property
    def rows(self) -> tuple[str, ...]:
        return self.plant.states

    @property
    def columns(self) -> tuple[str, ...]:
        return self.plant.outputs

    @property
    def hidden(self) -> UnobservableSubspace:
        """The plant's modes that no gain can move."""
        return self.plant.observability().subspace

    def shown(self, matrix: Array) -> Array:
        """A matrix as the user writes it, which for a controller is transposed back."""
        return matrix

    def untouched(self, gain: Array) -> Pair:
        """A pair of the unsampled plant whose hidden modes this gain leaves as they are."""
        return self.plant.system.A, gain @ self.plant.system.C

    def closed_matrix(self, system: LinearSystem, gain: Array) -> Array:
        a, c = self.pair(system)
        return a - linear.multiply(gain, c)

    def entries(self, system: LinearSystem) -> list[Any]:
        return [entry for name in self.uses for entry in getattr(system, name).flat]

    def converted(self, system: LinearSystem, convert: Callable[[Array], Array]) -> LinearSystem:
        """The system with those matrices converted that `pair` uses."""
        return system._replace(**{name: convert(getattr(system, name)) for name in self.uses})

    def recorded(self, record: Record, name: str, shape: tuple[int, int] | None = None) -> Array | None:
        """In a recheck, a saved matrix; by default with the gain's shape, and in the pair's orientation."""
        matrix = record.get(name)
        if matrix is None:
            return None
        matrix = matrix if shape else self.shown(matrix)[: len(self.rows)]
        if matrix.shape != (shape or (len(self.rows), len(self.columns))):
            raise InputError(f"the recorded `{name}` has the wrong shape.")
        return matrix

    def unknowns(self) -> Array:
        """A symbol for each entry of the gain."""
        names = np.empty((len(self.rows), len(self.columns)), dtype=object)
        shown = self.shown(names)
        for index in np.ndindex(shown.shape):
            subscript = "_".join(str(k + 1) for k, size in zip(index, shown.shape, strict=True) if size > 1)
            shown[index] = self.plant.parameters.fresh(f"{self.letter}_{subscript or 1}")
        return names


class ObserverForm(Form):
    idea: ClassVar[str] = (
        "The observer is a copy of the plant. The residual ỹ is what the sensors read less what the copy expects, and "
        "the gain L feeds it back to correct the copy."
    )

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def instructions(self) -> str:
        return {
            "continuous": "Integrate these equations alongside the plant.",
            "predictor": "Run these lines once a sample. The new estimate is for the next sample, marked ⁺.",
            "current": "Run these lines once a sample, in order. The estimate uses the measurement just taken; ⁺ marks "
            "what is kept for the next sample.",
        }[self.name]

    def realize(self, system: LinearSystem, gain: Array) -> Realization:
        """The observer as a system from [u; y] to the estimate."""
        return Recurrence(system, *self.timed_gains(system, gain)).realization()

    @abstractmethod
    def timed_gains(self, system: LinearSystem, gain: Array) -> Pair:
        """What the residual adds to this sample's estimate, and what it adds to the prediction."""

    @abstractmethod
    def recurrence(self) -> list[str]:
        """The equations in matrix letters."""

    @abstractmethod
    def error_dynamics(self) -> tuple[str, list[str]]:
        """How the error's equation follows from the recurrence, in words and in lines that end with that equation."""

    def written_out(self, system: LinearSystem, gain: Array) -> list[str]:
        """The equations line by line, for a system and a gain of floats; by default those of the realization."""
        A, B, C, D = balls.rounded_each(lambda: self.realize(self.model.numbers(), balls.from_floats(gain)))
        states, inputs, outputs, _ = self.signals("hat")
        own, signals = [notation.name(f"q_{row + 1}") for row in range(len(A))], [*inputs, *outputs]
        moves = self.lines(list(map(self.advanced, own)), (A, own), (B, signals))
        return [*self.lines(states, (C, own), (D, signals)), *moves]

    def steps(self) -> list[Step]:
        """Any working that leads to the pair."""
        return []

    def lines(self, left: list[str], *terms: tuple[Array, list[str]]) -> list[str]:
        """left = the sum of each matrix times its vector, one row to a line, with every digit."""
        terms = tuple((notation.in_full(matrix), vector) for matrix, vector in terms)
        rows = [[pair for M, vector in terms for pair in zip(M[i], vector, strict=True)] for i in range(len(left))]
        return [f"{name} = {notation.combination(row)}" for name, row in zip(left, rows, strict=True)]

    def signals(self, accent: str) -> tuple[list[str], list[str], list[str], list[str]]:
        """LaTeX for the accented states, the inputs, the outputs and the residuals."""
        plant = self.plant
        return (
            [notation.signal(name, "x", accent) for name in plant.states],
            [notation.signal(name, "u") for name in plant.inputs],
            [notation.signal(name, "y") for name in plant.outputs],
            [notation.signal(name, "y", "tilde") for name in plant.outputs],
        )

    def residual_lines(self, system: LinearSystem, accent: str) -> list[str]:
        states, inputs, outputs, residuals = self.signals(accent)
        unit = np.eye(len(outputs))
        return self.lines(residuals, (unit, outputs), (-system.C, states), (-system.D, inputs))

    def advanced(self, name: str) -> str:
        return f"{{{name}}}^{{+}}" if self.model.discrete else rf"\frac{{d}}{{dt}}{name}"

    def input_terms(self) -> tuple[str, str]:
        """The LaTeX of + B u and - D u, each empty where the plant has none."""
        system = self.plant.system
        return rf" + {self.model.letters[1]} u" if system.B.size else "", " - D u" if np.any(system.D != 0) else ""


class Predictor(ObserverForm):
    """x̂' or x̂⁺ = A x̂ + B u + L (y - C x̂ - D u)"""

    state_letter: ClassVar[str] = "x"

    @property
    def name(self) -> str:
        return "predictor" if self.model.discrete else "continuous"

    @property
    def pair_letters(self) -> tuple[str, str]:
        return self.model.letters[0], "C"

    def pair(self, system: LinearSystem) -> Pair:
        return system.A, system.C

    def timed_gains(self, system: LinearSystem, gain: Array) -> Pair:
        return linear.zeros(*gain.shape), gain

    def recurrence(self) -> list[str]:
        driven, fed = self.input_terms()
        estimate = r"\hat{x}"
        return [
            rf"\tilde{{y}} = y - C {estimate}{fed}",
            rf"{self.advanced(estimate)} = {self.model.letters[0]} {estimate}{driven} + L \tilde{{y}}",
        ]

    def error_dynamics(self) -> tuple[str, list[str]]:
        A, C = self.pair_letters
        state = self.state_letter
        sentence = (
            "Subtract the observer's equation from the plant's. The input cancels, so the error e evolves by itself, "
            "and dies away if the gain makes this matrix stable."
        )
        return sentence, [
            rf"e = {state} - \hat{{{state}}}, \quad \tilde{{y}} = {C} e",
            rf"{self.advanced('e')} = {A} e - L \tilde{{y}} = \left({self.closed}\right) e",
        ]

    def written_out(self, system: LinearSystem, gain: Array) -> list[str]:
        states, inputs, _, residuals = self.signals("hat")
        moves = self.lines(list(map(self.advanced, states)), (system.A, states), (system.B, inputs), (gain, residuals))
        return [*self.residual_lines(system, "hat"), *moves]


@dataclass(frozen=True, eq=False)
class Current(ObserverForm):
    """x̂ = x̄ + L (y - C x̄ - D u), then x̄⁺ = A x̂ + B u.

    Where process and sensor noise are correlated, the residual also tells of the noise that is about to act, and
    the prediction gains the term `lookahead` times the residual.
    """

    lookahead: Array | None = None
    name = "current"

    @property
    def pair_letters(self) -> tuple[str, str]:
        return self.model.letters[0], f"C {self.model.letters[0]}"

    @property
    def closed(self) -> str:
        A = self.model.letters[0]
        return super().closed if self.lookahead is None else rf"{A} - \left({A} L + M\right) C"

    def pair(self, system: LinearSystem) -> Pair:
        return system.A, linear.multiply(system.C, system.A)

    def closed_matrix(self, system: LinearSystem, gain: Array) -> Array:
        if self.lookahead is None:
            return super().closed_matrix(system, gain)
        predictor = linear.multiply(system.A, gain) + self.timed_gains(system, gain)[1]
        return system.A - linear.multiply(predictor, system.C)

    def untouched(self, gain: Array) -> Pair:
        return super().untouched(gain) if self.lookahead is None else (self.plant.system.A, self.plant.system.C)

    def timed_gains(self, system: LinearSystem, gain: Array) -> Pair:
        return gain, linear.zeros(*gain.shape) if self.lookahead is None else balls.from_floats(self.lookahead)

    def recurrence(self) -> list[str]:
        driven, fed = self.input_terms()
        correlated = r" + M \tilde{y}" if self.lookahead is not None else ""
        return [
            rf"\tilde{{y}} = y - C \bar{{x}}{fed}",
            r"\hat{x} = \bar{x} + L \tilde{y}",
            rf"\bar{{x}}^{{+}} = {self.model.letters[0]} \hat{{x}}{driven}{correlated}",
        ]

    def error_dynamics(self) -> tuple[str, list[str]]:
        A = self.pair_letters[0]
        if self.lookahead is not None:
            sentence = (
                "Subtract the prediction from the plant's equation, and the input cancels. The residual corrects the "
                "estimate by L and the prediction by M, so follow the prediction's error ē."
            )
            return sentence, [
                r"\bar{e} = x - \bar{x}, \quad \tilde{y} = C \bar{e}",
                rf"\bar{{e}}^{{+}} = {A} \left(\bar{{e}} - L \tilde{{y}}\right) - M \tilde{{y}} "
                rf"= \left({self.closed}\right) \bar{{e}}",
            ]
        sentence = (
            "Subtract the observer's equations from the plant's, and the input cancels. The prediction carries the "
            "error e forward to ē, and the next correction takes part of it away."
        )
        return sentence, [
            r"e = x - \hat{x}, \quad \bar{e} = x - \bar{x}",
            rf"\bar{{e}}^{{+}} = {A} e",
            rf"e^{{+}} = \bar{{e}}^{{+}} - L C \bar{{e}}^{{+}} = \left({self.closed}\right) e",
        ]

    def written_out(self, system: LinearSystem, gain: Array) -> list[str]:
        (states, inputs, _, residuals), priors = self.signals("hat"), self.signals("bar")[0]
        correlated = [] if self.lookahead is None else [(self.lookahead, residuals)]
        return [
            *self.residual_lines(system, "bar"),
            *self.lines(states, (np.eye(len(states)), priors), (gain, residuals)),
            *self.lines(list(map(self.advanced, priors)), (system.A, states), (system.B, inputs), *correlated),
        ]


class Multirate(Current):
    """The current form, with a prediction at every sample and a measurement at only some."""

    @property
    def pair_letters(self) -> tuple[str, str]:
        whole = f"{self.model.letters[0]}^{{{self.every}}}"
        return whole, f"C {whole}"

    def pair(self, system: LinearSystem) -> Pair:
        return super().pair(system._replace(A=linear.power(system.A, self.every)))

    def realize(self, system: LinearSystem, gain: Array) -> Realization:
        raise DesignError("An observer with two rates is periodic, so it is no single state-space system.")

    def error_dynamics(self) -> tuple[str, list[str]]:
        sentence, lines = super().error_dynamics()
        rates = (
            f"Two rates: the estimate is predicted {self.every} times for each correction, and here ⁺ marks the next "
            "measurement. So the poles, and the proofs, cover the whole period."
        )
        return f"{sentence} {rates}", lines


def full_order_form(plant: Plant, model: DesignModel, form: str | None, every: int) -> ObserverForm:
    form = spelled(form, ("continuous", "predictor", "current"))
    if every > 1:
        if not model.discrete or form not in (None, "current"):
            raise InputError("needs a discrete observer in the current form.", "measure_every")
        return Multirate(plant, model, every=every)
    if form is None or (form == "continuous" and not model.discrete):
        return Predictor(plant, model)
    kind = Current if choose(form, ("predictor", "current"), "form") == "current" else Predictor
    if not model.discrete:
        raise InputError("applies to discrete observers only. Set `sample_time`, or remove this key.", "form")
    return kind(plant, model)
