"""An estimator as typed state and the operations on it, and the blocks that make one such program from another."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, ParamSpec, Self

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.program.control import Steering
from designkit.program.graph.code import Code, Routine
from designkit.program.graph.nodes import Value
from designkit.program.graph.variables import Variable, member
from designkit.program.integration import Evaluator
from designkit.program.scheduling import Scheduling
from designkit.program.signals import UNTITLED, Titles

Arguments = ParamSpec("Arguments")


class Reading(NamedTuple):
    """A sample's outputs, NaN where they are missing, and the way to compare them with those that were expected."""

    y: Array
    difference: Callable[[Code, Array, Array], Array] = lambda _, y, expected: y - expected

    def innovation(self, code: Code, expected: Array) -> Array:
        return self.difference(code, self.y, expected)


class Interval(NamedTuple):
    """What a prediction covers: one sample, or so many `seconds`. The inputs are held, or move with a `slope`."""

    seconds: Value | None = None
    slope: Array | None = None


class Integration(NamedTuple):
    """How a program integrates its equations, so that the error can be measured where its estimate went."""

    evaluator: Evaluator
    steps: int


def _nothing(code: Code) -> None:
    pass


def _no_innovation(code: Code) -> None:
    code["innovation"].fill(np.nan)


@dataclass(frozen=True, eq=False)
class Program:
    """Its callables write operations into a `Code`; `calls` makes whole functions of them.

    The state has at least `estimate`, `innovation` and `status`. Each member starts at its declared value, and the
    estimate perhaps at another, before `init` is run.
    """

    precision: Precision
    period: float
    variables: tuple[Variable, ...]  # the members of the state, and the coefficients of the model
    resting_input: Array  # what the inputs are taken to be where none were given
    correct: Callable[[Code, Reading, Array], None]
    predict: Callable[[Code, Array, Interval], None]
    init: Callable[[Code], None] = _nothing
    idle: Callable[[Code], None] = _no_innovation  # in place of a correction, where no outputs are due
    move: Callable[[Code, Array, Interval], None] | None = None  # a prediction by the equations alone, if it has any
    steering: Steering | None = None  # if it has a controller
    schedule: Scheduling | None = None  # if its model follows parameters
    covariance: Callable[[Code, Value, Value], Value] | None = None  # an entry of the estimate's, if it keeps one
    is_sound: Callable[[Code], Value] | None = None  # if given, a call after which this fails is undone
    belief: tuple[str, ...] = ()  # the members that `move` changes
    undone: tuple[str, ...] = ()  # those that an undone call restores
    feeds_through: bool = False
    takes_any_step: bool = False  # whether it can predict over any `Interval`
    integration: Integration | None = None
    further: tuple[Routine, ...] = ()  # public functions of its own
    notes: tuple[str, ...] = ()  # for the top of the header
    output_titles: Titles = UNTITLED
    input_titles: Titles = UNTITLED
    recipe: tuple[Any, ...] = field(init=False, default=())
    cache: dict[Any, Any] = field(init=False, default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """It goes to another process as the calls that made it."""
        if not self.recipe:
            raise TypeError("Only a program that a `block` has made can be pickled.")
        return self.recipe

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        """Dask would otherwise look into the fields of a dataclass."""
        return self.__reduce__()

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getitem__(self, name: str) -> Variable:
        return self._by_name[name]

    def __contains__(self, name: str) -> bool:
        return name in self._by_name

    @functools.cached_property
    def _by_name(self) -> dict[str, Variable]:
        return {variable.name: variable for variable in reversed(self.variables)}

    @functools.cached_property
    def order(self) -> int:
        return self["estimate"].size

    @property
    def inputs(self) -> int:
        return len(self.resting_input)

    @functools.cached_property
    def outputs(self) -> int:
        return self["innovation"].size

    @property
    def members(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.storage == "state"]

    @property
    def coefficients(self) -> dict[str, Variable]:
        return {variable.name: variable for variable in self.variables if variable.storage == "model"}

    def extended(self, *variables: Variable, note: str = "", **changes: Any) -> Self:
        """With more variables, of which those without entries are left out, and perhaps with a note."""
        added = (*self.variables, *(variable for variable in variables if variable.size))
        return replace(self, variables=added, notes=(*self.notes, note) if note else self.notes, **changes)


def block(make: Callable[Arguments, Program]) -> Callable[Arguments, Program]:
    """For a function that makes a program from arguments that can be pickled. The program then can be, too."""

    @functools.wraps(make)
    def remembering(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Program:
        program = make(*arguments, **keywords)
        if not program.recipe:
            object.__setattr__(program, "recipe", (functools.partial(remembering, **keywords), arguments))
        return program

    return remembering


def estimate_member(start: Array | Sequence[float]) -> Variable:
    return member("estimate", len(start), start=start)


def innovation_member(outputs: int) -> Variable:
    meaning = "y less what was expected, at the latest correction; NaN if missing"
    return member("innovation", outputs, meaning=meaning, start=np.nan)


def status_member() -> Variable:
    return member("status", kind="int", meaning="the bits above, for the latest sample; 0 when all is well")


def time_of(code: Code) -> Value:
    return code["time"][()] if "time" in code else 0.0
