"""Whether the states and unknown parameters of a plant's own equations can be told from its outputs.

They are locally observable where the Jacobian of (y, y', y'', …) has full rank (Hermann and Krener, IEEE Transactions
on Automatic Control 22(5), 1977).
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from designkit.core.errors import InputError, NotDerived
from designkit.core.findings import Check, status_of
from designkit.core.formatting import text
from designkit.io.parsing.per_signal import read_count
from designkit.model.analysis.observability import Observability
from designkit.model.building import written_model
from designkit.model.model import Model
from designkit.model.modes import describe
from designkit.model.nonlinear import rank as ranks
from designkit.model.nonlinear import remedies, symmetries, wording
from designkit.model.nonlinear.lie import LARGEST_ORDER, LieDerivatives
from designkit.model.nonlinear.model import RankModel, held_inputs, rank_model
from designkit.model.nonlinear.pieces import Piece, moving_switches, pieces, switches, with_signs
from designkit.model.nonlinear.sphere import leaves_its_sphere, on_its_sphere
from designkit.model.nonlinear.spread import probes_across_the_region
from designkit.model.nonlinear.wording import Symmetry
from designkit.model.plant_data import PlantData

ID = "locally_observable"
_BUDGET_PER_PIECE = 4  # and per unknown
_MOST_SYMMETRIES_STATED = 3


@dataclass(frozen=True)
class _Survey:
    """The ranks in the model's smooth pieces. `doubt` says, as a clause, why full rank in all would not settle it."""

    model: RankModel
    best: ranks.Probe
    worst: ranks.Probe
    where: tuple[str, ...]  # of the worst
    derivatives: int
    doubt: str


def _survey(model: RankModel, budget: int) -> _Survey:
    most = max(1, budget // (_BUDGET_PER_PIECE * len(model.unknowns)))
    every = list(itertools.islice(pieces(model), most + 1))
    found = [(ranks.probe(piece.model, budget), piece) for piece in (every if len(every) <= most else every[:1])]
    for probe, piece in [pair for pair in found if not pair[0].deficiency and ranks.is_branched(pair[1].model)]:
        others = ranks.probes_with_other_signs(probe, budget)
        found += [(each, Piece(piece.model, (*piece.where, "some signals are negative"))) for each in others]
        found += [
            (each, Piece(piece.model, (*piece.where, at))) for each, at in probes_across_the_region(probe, budget)
        ]
    best, (worst, piece) = max((p for p, _ in found), key=lambda p: p.rank), min(found, key=lambda pair: pair[0].rank)
    derivatives = max(probe.derivatives for probe, _ in found if probe.rank == best.rank)
    doubt = f"the model has more than {most} smooth pieces (raise `budget` to allow more)" if len(every) > most else ""
    calls = moving_switches(model) if model.discrete else []
    if calls and derivatives > (0 if any(each.has(*calls) for each in model.h) else 1):
        doubt = "the state may pass from one smooth piece of the model to another between samples"
    return _Survey(model, best, worst, piece.where, derivatives, doubt)


class NonlinearObservability:
    """The local observability of a plant's equations, from `Plant.nonlinear_observability`.

    States, inputs, unknown parameters and parameters without values are generic. The others have their values.
    """

    def __init__(self, plant: PlantData) -> None:
        self.plant = plant

    @cached_property
    def written(self) -> Model:
        return written_model(self.plant)

    def __repr__(self) -> str:
        return str(self.check(required=False))

    def _repr_markdown_(self) -> str:
        return self.check(required=False)._repr_markdown_()

    @property
    def order(self) -> int:
        """The number of states and unknown parameters."""
        return self.plant.order + len(self.plant.unknown_parameters)

    @property
    def rank(self) -> int | None:
        """The rank at a random point, which is never above the generic rank; None if it could not be computed."""
        return self._found.best.rank if self._found else None

    @property
    def observable(self) -> bool | None:
        """True where full rank is proved, False where a symmetry disproves it, and otherwise None."""
        if self._found and not (self._found.worst.deficiency or self._found.doubt):
            return True
        return False if self.symmetries else None

    @property
    def unobservable(self) -> list[str]:
        """The states and unknown parameters that the outputs do not determine at that point."""
        return [each.name for each in self._found.best.hidden] if self._found else []

    @cached_property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """Changes that are proved to reach no output. Each has a `statement`, and a `direction` by name."""
        return _certificates(self._found, self.plant.budget) if self._found else ()

    @property
    def derivatives(self) -> int | None:
        """How many derivatives of the outputs, or later samples, `lost_when` is for: the fewest that reach the rank."""
        found = self._in_symbols if self.order <= LARGEST_ORDER else self._found
        return found.derivatives if found else None

    @cached_property
    def lost_when(self) -> list[list[sp.Expr]] | None:
        """With `derivatives` derivatives, the rank is lost exactly where all expressions of one case vanish.

        The cases are in states, inputs, their derivatives and parameters. ``[[0]]`` means always, and None not derived.
        """
        cases = None if self.derivatives is None else self.lost_with(self.derivatives)
        return None if cases == [[0]] and self.observable is not False else cases

    def lost_with(self, derivatives: int) -> list[list[sp.Expr]] | None:
        """Find where the rank is lost with another number of derivatives. More of them may mend a case.

        Parameters
        ----------
        derivatives : int
            The highest derivative of the outputs to use, or for a discrete plant the number of later samples.

        Returns
        -------
        list or None
            Cases as in `lost_when`, or None if the plant is too large for formulas.

        Examples
        --------
        A sensor of x² is blind at x = 0, unless the input moves the state:

        >>> import designkit as dk
        >>> analysis = dk.Plant.from_equations("x' = u", {"y": "x^2"}).nonlinear_observability()
        >>> [[each.name for each in case] for case in analysis.lost_with(1)]
        [['u', 'x']]
        """
        count = read_count(derivatives, "derivatives", 0, 2 * max(self.order, LARGEST_ORDER))
        if self.observable is False and self._always_lost:
            return [[sp.S.Zero]]
        try:
            formulas = self.formulas(count)
            return formulas.lost_when() if formulas else None
        except NotDerived:
            return None

    def formulas(self, count: int) -> LieDerivatives | None:
        """Raises NotDerived past the budget."""
        found = self._in_symbols if self.order <= LARGEST_ORDER else None
        return LieDerivatives(found.model, count, self.plant.budget) if found else None

    @cached_property
    def _outcome(self) -> _Survey | str:
        return self._surveyed(with_values=True)

    @property
    def _found(self) -> _Survey | None:
        return None if isinstance(self._outcome, str) else self._outcome

    @cached_property
    def _in_symbols(self) -> _Survey | None:
        """The same for any values of the parameters."""
        has_values = set(self.plant.parameters.given) - {*(self._found.model.constants if self._found else ())}
        outcome = self._surveyed(with_values=False) if has_values else self._outcome
        return None if isinstance(outcome, str) else outcome

    @cached_property
    def _always_lost(self) -> bool:
        found = self._in_symbols
        return found is not None and (found is self._found or bool(_certificates(found, self.plant.budget)))

    def _surveyed(self, with_values: bool) -> _Survey | str:
        """Or else the obstacle, as a clause."""
        try:
            model = on_its_sphere(rank_model(self.plant, self.written, with_values), self.plant.budget)
            return _survey(with_signs(model), self.plant.budget)
        except NotDerived as obstacle:
            return str(obstacle)
        except InputError as error:
            return (
                f"the equations are undefined at the given values, or in one of their pieces: {error.cause.rstrip('.')}"
            )

    def keeps_rank(self, every: Sequence[int]) -> bool:
        """Whether a discrete plant is proved to keep its rank if output j is measured once in `every[j]` samples."""
        found = self._found
        if found is None or (switches(found.model) and found.derivatives):
            return False
        return ranks.rank_with_gaps(found.best, every, self.plant.budget) >= found.best.rank

    def warnings(self) -> list[str]:
        """What deserves attention although it fails no check."""
        if not (self.plant.unit_length and self._found):
            return []
        if not leaves_its_sphere(rank_model(self.plant, self.written, with_values=True)):
            return []
        return [
            f"The equations do not keep the length of {text.named(self.plant.unit_length)} at 1. The check and the "
            "extended Kalman filter drop the motion that changes it. Correct the equations, or remove `unit_length`."
        ]

    def check(self, required: bool) -> Check:
        statement, evidence = self._finding
        facts = {"order": self.order, "rank": self.rank, "unobservable": self.unobservable}
        return Check(ID, status_of(self.observable), required, statement + self._held(), facts | evidence)

    @cached_property
    def _finding(self) -> tuple[str, dict[str, Any]]:
        if (found := self._found) is None:
            return f"The rank was not computed: {self._outcome}.", {}
        model, probe = found.model, found.best
        symbols = *model.unknowns, *model.inputs, *model.parameters, *model.clock
        point = {symbol.name: float(probe.draw(symbol, 0)) for symbol in symbols}
        evidence: dict[str, Any] = {"derivatives": found.derivatives, "point": point}
        if self.observable:
            return _proved(found, bool(self.plant.region)), evidence
        mending = remedies.remedies(found.worst if not probe.deficiency else probe)
        evidence["remedies"] = [[each.name for each in remedy] for remedy in mending]
        statement = self._refuted(found) if self.symmetries else _undecided(found)
        advice = remedies.advice(mending, model.states)
        piecewise = (
            " That is for one smooth piece of the model; others may need more." if advice and switches(model) else ""
        )
        if not (self.symmetries or probe.deficiency) and found.worst.deficiency:
            advice = f" If the plant never goes there, say so in `plant.region`.{advice}"
        return statement + advice + piecewise, evidence

    def _refuted(self, found: _Survey) -> str:
        pathless = [each.name for each in symmetries.without_a_path(found.model)]
        changes = [each.statement for each in self.symmetries[len(pathless) :]]
        sentences = (
            [f"{text.named(pathless)} {'have' if pathless[1:] else 'has'} no path to an output."] if pathless else []
        )
        sentences += changes[:_MOST_SYMMETRIES_STATED]
        if more := len(changes[_MOST_SYMMETRIES_STATED:]):
            sentences.append(f"The same holds for {text.count(more, 'more change')}.")
        if len(self.symmetries) == found.best.deficiency:
            opening = f"The rank is {self.rank} of {self.order}: {text.named(self.unobservable)} cannot be estimated."
            return " ".join([opening, *sentences])
        opening = f"The rank is at most {self.order - len(self.symmetries)} of {self.order}."
        return " ".join([opening, *sentences, _at_random(found.best)])

    def _held(self) -> str:
        held = text.named([*self.plant.disturbances, *self.plant.faults])
        level = "the operating point" if self.plant.operating_point else "zero"
        sentences = f" This takes {held} as known, and constant at {level}." if held else ""
        if inputs := held_inputs(self.plant):
            sentences += f" The region holds {text.named(inputs)} constant."
        return sentences

    def to_dict(self) -> dict[str, Any]:
        cases = self.lost_when
        return {
            "order": self.order,
            "rank": self.rank,
            "unobservable": self.unobservable,
            "lost_when": None if cases is None else [[text.formula(each) for each in case] for case in cases],
            "symmetries": [each.to_dict() for each in self.symmetries],
        }


def _certificates(found: _Survey, budget: int) -> tuple[Symmetry, ...]:
    directions = symmetries.hidden_directions(found.model, found.best, budget)
    return *map(wording.pathless, symmetries.without_a_path(found.model)), *map(wording.in_words, directions)


def outputs_in_words(derivatives: int, discrete: bool) -> str:
    later = text.count(derivatives, "later sample" if discrete else "derivative")
    return f"the outputs and {later}" if derivatives else "the outputs alone"


def _proved(found: _Survey, has_region: bool) -> str:
    model = found.model
    statement = (
        f"The equations have full rank, {found.best.rank}, from {outputs_in_words(found.derivatives, model.discrete)}"
    )
    statement += f", in every smooth piece{' within the region' if has_region else ''}" if switches(model) else ""
    statement += f". That holds at almost all states{' and inputs' if model.inputs else ''}"
    if model.time is not None:
        start = float(found.best.draw(model.time, 0))
        statement += f", from the sample at t = {start:g}" if model.discrete else ", at almost all times"
    if ranks.is_branched(model):
        statement += ", as far around the point tested as the roots, logarithms and inverse functions stay smooth"
    free = [each.name for each in (*model.constants, *model.parameters)]
    return statement + (f", for all but special values of {text.named(free)}." if free else ".")


def _at_random(probe: ranks.Probe) -> str:
    hidden = text.named(each.name for each in probe.hidden)
    return f"A random point showed rank {probe.rank} of {len(probe.model.unknowns)}, with {hidden} undetermined."


def _undecided(found: _Survey) -> str:
    if found.best.deficiency:
        return f"{_at_random(found.best)} No symmetry was found that would prove this."
    if found.worst.deficiency:
        where = text.listed(found.where)
        return f"The rank is full in part of the model, but perhaps not where {where}. {_at_random(found.worst)}"
    return f"A random point showed full rank, {found.best.rank}, but {found.doubt}."


class LinearEquations(NonlinearObservability):
    """Where the equations are linear and no parameter is unknown, the exact analysis of A and C is the answer."""

    def __init__(self, linear: Observability) -> None:
        super().__init__(linear.plant)
        self._linear = linear

    @property
    def rank(self) -> int | None:
        return self._linear.rank

    @property
    def observable(self) -> bool | None:
        return self._linear.observable

    @property
    def unobservable(self) -> list[str]:
        return [name for name in self.plant.states if any(name in m.states for m in self._linear.unobservable_modes)]

    @cached_property
    def symmetries(self) -> tuple[Symmetry, ...]:
        modes = self._linear.unobservable_modes
        return tuple(Symmetry(f"{describe([mode], 'reaches', 'reach')} no output.", {}) for mode in modes)

    @property
    def derivatives(self) -> int | None:
        return self.order - 1

    def lost_with(self, derivatives: int) -> list[list[sp.Expr]] | None:
        return self._linear.lost_when if derivatives == self.order - 1 else super().lost_with(derivatives)

    @cached_property
    def _always_lost(self) -> bool:
        return self._linear.lost_when == [[0]]

    @cached_property
    def _finding(self) -> tuple[str, dict[str, Any]]:
        return f"The equations are linear. {self._linear.checks(observable_required=False)[0].statement}", {}
