"""A validated state-space model, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import sympy as sp

from designkit.core.aliases import Array, SignalKind
from designkit.core.findings import Step
from designkit.core.parameters import Parameters
from designkit.io.parsing.equations import Equations
from designkit.io.parsing.matrix_algebra import diagonal
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls
from designkit.model.linear_system import LinearSystem

DEFAULT_BUDGET = 2000


class Unfolded(NamedTuple):
    """The matrices and E as they were written, where E was divided out, and the divisors that cancelled then."""

    system: LinearSystem
    E: Array
    cancelled: tuple[sp.Expr, ...]


class Bias(NamedTuple):
    """A constant that was added as a state. `signal` counts the outputs, or the inputs."""

    on_sensor: bool
    signal: int


class OperatingPoint(NamedTuple):
    """Where equations were linearised: the values of the `signals` and `outputs` there, and each state's rate."""

    signals: dict[str, sp.Expr]
    outputs: dict[str, sp.Expr]
    rates: dict[str, sp.Expr]


class Origin(NamedTuple):
    """The working that led to the matrices, and any equations, for a plant that was not given as matrices."""

    steps: tuple[Step, ...] = ()
    point: OperatingPoint | None = None
    warnings: tuple[str, ...] = ()
    equations: Equations | None = None
    named_point: tuple[sp.Symbol, ...] = ()  # parameters that were added to show the point's numbers


@dataclass(frozen=True, eq=False, repr=False)
class PlantData:
    """The matrices hold SymPy expressions. Any bias states come last."""

    system: LinearSystem
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: sp.Expr | None
    parameters: Parameters
    strict_names: bool  # whether a name in text must be a declared parameter
    budget: int
    biases: tuple[Bias, ...]
    disturbances: tuple[str, ...]  # G's own columns, before any for biases
    faults: tuple[str, ...]
    fault_matrix: Array  # F
    descriptor: Array | None  # E, where it is singular
    unfolded: Unfolded | None
    origin: Origin
    cancelled: tuple[sp.Expr, ...]  # divisions and the like that the model needs, but its matrices no longer show

    region: Mapping[str, tuple[sp.Expr, sp.Expr]]  # where some signals lie, in their physical values
    input_delay: tuple[sp.Expr, ...]  # in seconds, for each input
    output_delay: tuple[sp.Expr, ...]
    signals: SignalKind  # what a running observer takes and gives
    unknown_parameters: tuple[str, ...] = ()  # constants to be estimated with the states
    angles: tuple[str, ...] = ()  # states and outputs that wrap at 2π
    unit_length: tuple[str, ...] = ()  # states whose squares sum to 1
    units: tuple[tuple[str, str], ...] = ()  # some signals' names, each with its unit
    sensor_range: tuple[tuple[str, sp.Expr, sp.Expr], ...] = ()  # some outputs, with the ends at which they saturate
    signals_chosen: bool = False  # whether the user chose `signals`, which a controller otherwise may

    def changed(self, **changes: Any) -> Self:
        """A copy with these fields replaced. Unlike `dataclasses.replace`, it bypasses a subclass's constructor."""
        copy = object.__new__(type(self))
        PlantData.__init__(copy, **({each.name: getattr(self, each.name) for each in fields(PlantData)} | changes))
        return copy

    def reader(self) -> Reader:
        """For what goes with this plant, in which the plant's names keep their symbols and its matrices have names."""
        E = self.unfolded.E if self.unfolded else diagonal(sp.S.One, self.order)
        in_use = self.parameters.used_in([*self.entries, self.dt or sp.S.One])
        return Reader(self.parameters, self.strict_names, in_use, dict.fromkeys("ABCDGF") | {"E": E} | self.matrices)

    def unit_of(self, name: str) -> str:
        """Empty unless declared. A bias has its signal's unit, and an equation's `x_dot` that of x per second."""
        units, (base, _, ending) = dict(self.units), name.rpartition("_")
        if name in units or name in self.unknown_parameters:
            return units.get(name) or self.parameters[name].unit
        unit = self.unit_of(base) if ending == "bias" or (ending == "dot" and self.origin.equations) else ""
        return f"{unit}/s" if unit and ending == "dot" else unit

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def discrete(self) -> bool:
        return self.dt is not None

    @property
    def wandering_biases(self) -> range:
        """The states that have a column of G after the disturbances': the biases, if there is a G at all."""
        return range(self.order - (len(self.biases) if self.disturbances else 0), self.order)

    @property
    def noise_inlets(self) -> tuple[str, ...]:
        """The signal that each of G's columns acts on."""
        return *self.disturbances, *(self.states[i] for i in self.wandering_biases)

    @property
    def has_linear_model(self) -> bool:
        """False for equations that have no slope at the origin, and no other operating point."""
        return isinstance(self.system, LinearSystem)

    @property
    def operating_point(self) -> OperatingPoint | None:
        """For a plant made from equations, whose signals are deviations from it."""
        return self.origin.point

    @property
    def delayed(self) -> bool:
        return any(each != 0 for each in (*self.input_delay, *self.output_delay))

    @property
    def solved_from(self) -> list[str]:
        """The parameters on which an operating point that was solved for depends."""
        model = self.origin.equations
        if not (model and model.guessed):
            return []
        fixed = [value for signal, value in model.point.items() if signal not in model.guessed]
        return self.parameters.used_in([*(left - right for left, right in model.sides), *fixed])

    @property
    def point_parameters(self) -> list[sp.Symbol]:
        """Those that stand for values at the operating point: solved for, or named for display."""
        model = self.origin.equations
        return [*(model.point[each] for each in model.guessed), *self.origin.named_point] if model else []

    def expanded(self) -> Self:
        """With each derived parameter in its matrices replaced by its definition."""
        if not self.parameters.definitions:
            return self
        return self.changed(system=self.system.map(lambda matrix: balls.each(self.parameters.expanded, matrix)))

    def at_the_point(self, names: Sequence[str], kind: str = "signals") -> Array:
        """These entries of one of the operating point's tables. What it lacks, such as a bias, is zero."""
        table = getattr(self.operating_point, kind, {})
        return np.array([table.get(name, sp.S.Zero) for name in names], dtype=object)

    def zero_of(self, names: Sequence[str], kind: str = "signals") -> Array:
        """What these signals read at the operating point, as the running observer takes them."""
        return self.at_the_point(names, kind) * int(self.signals == "absolute")

    def sensor_limits(self) -> tuple[Array, Array]:
        """The low and the high reading at which each output saturates, as the running observer takes it.

        An end that is not declared is infinite.
        """
        limits = np.tile([-np.inf, np.inf], (len(self.outputs), 1))
        for name, *ends in self.sensor_range:
            origin = (self.at_the_point([name], "outputs") - self.zero_of([name], "outputs"))[0]
            for side, end in enumerate(ends):
                if not end.is_infinite:
                    reading = balls.floats_at(np.array([end - origin]), self.parameters.stand_ins())
                    limits[self.outputs.index(name), side] = reading[0]
        return limits[:, 0], limits[:, 1]

    @property
    def matrices(self) -> dict[str, Array]:
        """Those that the plant has, by letter."""
        if not self.has_linear_model:
            return {}
        every = {"E": self.descriptor, **self.system._asdict(), "F": self.fault_matrix}
        return {letter: matrix for letter, matrix in every.items() if matrix is not None and matrix.size}

    @property
    def entries(self) -> list[sp.Expr]:
        return [entry for matrix in self.matrices.values() for entry in matrix.flat]

    @property
    def domain(self) -> list[sp.Expr]:
        """What must be finite and real, beside the entries, for the model to be defined as it was written."""
        return [*self.cancelled, *(self.unfolded.cancelled if self.unfolded else ())]

    @property
    def pair_entries(self) -> list[sp.Expr]:
        """The entries of A and C, on which observability depends."""
        return [*self.system.A.flat, *self.system.C.flat]


AnyPlant = TypeVar("AnyPlant", bound=PlantData)
