"""What every design has, whether or not it has a constant gain: its checks, its derivation and its summary."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import sympy as sp

from designkit.core.aliases import Array, ScalarLike
from designkit.core.findings import Check, Checks, Step, Steps
from designkit.core.formatting import markdown
from designkit.design.gain import Gain
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel

Record = Mapping[str, Array]
"""In a recheck, the saved matrices by name, which stand in for every solver. Otherwise it is empty."""


class Recipe(NamedTuple):
    """The method's name and title, and `repeat`, which makes the same design for another plant.

    `confirm` does so from a record and a plant, without a solver.
    """

    name: str
    title: str
    repeat: Callable[..., Any]
    confirm: Callable[[Record, Plant], Any]
    keys: frozenset[str]  # the arguments that were given


class Design(ABC):
    """What every observer and controller has: its checks, its derivation and the plant that it is for.

    A design exists even where its assumptions fail, and `verify` then says why.

    Attributes
    ----------
    plant : Plant
        The plant that it was designed for.
    """

    recipe: Recipe
    uses_linear_model = True  # if not, what is true only of the operating point is left unsaid

    def __init__(self, plant: Plant, model: DesignModel) -> None:
        self.plant, self.model = plant, model

    def complete(self, recipe: Recipe, record: Record) -> None:
        """Called once by its method, after the arguments are read. This is where a solver runs."""
        self.recipe = recipe

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe.repeat, (self.plant.changed(),)

    def _repr_markdown_(self) -> str:
        return markdown.joined([*self.gain_markdown(), self.verify()._repr_markdown_()])

    @property
    def method(self) -> str:
        """The method's name in a design file."""
        return self.recipe.name

    @property
    def algorithm(self) -> str:
        """How it was computed, in words."""
        return ""

    @property
    def sample_time(self) -> sp.Expr | None:
        """The period of a discrete design."""
        return self.model.period

    @cached_property
    def steps(self) -> Steps:
        """The derivation, as it appears in the report."""
        return Steps(self._steps())

    @property
    def warnings(self) -> list[str]:
        """What deserves attention although it fails no check."""
        return []

    def at(self, /, **values: ScalarLike) -> Self:
        """Make the same design again, with other values for some parameters.

        Parameters
        ----------
        **values : number or str
            A value for each parameter that should change, by name. This includes any symbols in the poles.

        Returns
        -------
        Design
            A new design of the same kind. This one does not change.

        Raises
        ------
        InputError
            If a name is not a parameter, or a value is not valid for the plant or for the design.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> dk.place_observer(plant, ["-w", "-w"]).at(w=5).gain_value.tolist()
        [[7.0], [2.0]]
        """
        return self.recipe.repeat(self.plant.at(**values))

    def verify(self) -> Checks:
        """Check the design's assumptions and its stability, in exact or ball arithmetic.

        Returns
        -------
        Checks
            Every check by its id, each proved, refuted or undecided. Its `passed` is true when all the required ones
            are proved.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> checks = dk.place_observer(plant, [-5, -6]).verify()
        >>> checks.passed, list(checks)
        (True, ['observable', 'detectable', 'poles_placed', 'error_dynamics_stable'])
        """
        return self._verdicts

    @cached_property
    def _verdicts(self) -> Checks:
        return Checks([*(self.plant.equilibrium_checks if self.uses_linear_model else ()), *self._checks()])

    @property
    def caveat(self) -> str:
        """What a pass does not mean. The verdict repeats it."""
        return ""

    @property
    def noise_reading(self) -> str:
        """For a design from noise, how that was understood. Every output repeats it."""
        return ""

    def shown_gains(self) -> list[Gain]:
        """The gains with which the summary and the report open."""
        return []

    def gain_markdown(self) -> list[str]:
        return [
            block
            for gain in self.shown_gains()
            for block in (f"**{gain.heading}**", *map(markdown.math, gain.equations), markdown.prose(gain.legend))
        ]

    def summary(self) -> dict[str, Any]:
        """Its part of the JSON."""
        facts = {"method": self.method, "algorithm": self.algorithm or None, "sample_time": self.model.seconds}
        return facts | ({"noise": self.noise_reading} if self.noise_reading else {})

    def matrices(self) -> dict[str, dict[str, Any]]:
        """For the JSON, from which a recheck takes its `Record`."""
        return {name: {"value": each.tolist(), "formula": None} for name, each in self.other_matrices().items()}

    def other_matrices(self) -> dict[str, Array]:
        """Those that the method found, beside any constant gain."""
        return {}

    @abstractmethod
    def _checks(self) -> list[Check]: ...

    @abstractmethod
    def _steps(self) -> list[Step]: ...
