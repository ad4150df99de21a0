"""Whether the equations can tell the fitted parameters apart, whatever the log."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.experiments.fitting.problem import Problem
from designkit.experiments.fitting.scoring import slopes
from designkit.experiments.fitting.solving import Task, chosen_mode, from_first_readings
from designkit.experiments.fitting.uncertainty import inverted
from designkit.experiments.fitting.unknowns import Coordinates
from designkit.model.building import at_rest
from designkit.model.nonlinear.wording import Symmetry
from designkit.model.plant import Plant


class Identifiability(NamedTuple):
    """Each is by unknown. Those `held` stay at their first guesses, and those `tied` to them depend on that choice.

    Those `in_doubt` are not determined by one smooth piece of the equations, but perhaps by several together.
    """

    held: Array
    tied: Array
    in_doubt: Array
    warnings: list[str]


def identifiability(plant: Plant, names: Sequence[str], task: Task) -> Identifiability:
    """The rank test takes the parameters as constant states. Where it finds some that no output tells apart, the log's
    information at the first guess decides whether a known start or noise does so after all.
    """
    coordinates = task.problem.coordinates
    held, tied, none = np.zeros((3, len(coordinates)), bool)
    hidden, symmetries = _hidden(plant, names)
    if task.problem.filters.has_pieces and symmetries:
        hidden = [name for name in hidden if any(name in symmetry.direction for symmetry in symmetries)]
    is_hidden = coordinates.of_kind("parameter") & [unknown.name in hidden for unknown in coordinates.unknowns]
    if not hidden or (task.problem.filters.has_pieces and not symmetries):
        return Identifiability(none, none, is_hidden, [])
    z, information = _at_the_first_guess(task)
    warnings = []
    while changes := [row for row in inverted(information, task.active & ~held)[1] if row[is_hidden].any()]:
        involved = changes[0] != 0
        last = np.flatnonzero(involved & is_hidden)[-1]
        held[last], tied = True, tied | involved
        warnings.append(_confounded(coordinates, z, changes[0], last))
    kept = [unknown.name for unknown, is_held in zip(coordinates.unknowns, held, strict=True) if is_held]
    if kept:
        hidden = [] if task.problem.filters.has_pieces else _hidden(plant, [n for n in names if n not in kept])[0]
    if hidden:
        warnings.append(
            f"The equations alone do not determine {text.named(hidden)}. The fit rests on the design's start, or on "
            "where its noise enters, and is wrong if those are."
        )
    warnings[0] = " ".join([warnings[0], *map(str, symmetries[:2])])
    return Identifiability(held, tied & ~held, none, warnings)


def _hidden(plant: Plant, names: Sequence[str]) -> tuple[list[str], list[Symmetry]]:
    """The parameters that the test leaves undetermined, and any proved symmetries that move them."""
    acting = plant.parameters.used_in(at_rest(plant).expressions)  # another acts only through the process noise
    if not (names := [name for name in names if name in acting]):
        return [], []
    unknown = tuple(dict.fromkeys([*plant.unknown_parameters, *names]))
    analysis = plant.changed(unknown_parameters=unknown).nonlinear_observability()
    if not (hidden := [name for name in names if name in analysis.unobservable]):
        return [], []
    return hidden, [symmetry for symmetry in analysis.symmetries if set(symmetry.direction) & {*hidden}]


def _at_the_first_guess(task: Task) -> tuple[Array, Array]:
    """The information there. A given variance of the start would blur a symmetry, so the start counts as exact."""
    problem: Problem = replace(task.problem, starts=task.problem.starts._replace(uncertain=False))
    task = task._replace(problem=problem)
    z = from_first_readings(task, np.zeros(len(problem.coordinates)).clip(*problem.coordinates.bounds))
    terms = problem.terms(chosen_mode(task, z, 1))
    information = slopes(terms, z, task.active, np.full(len(z), 1e-4), central=True).information
    return z, np.nan_to_num(information, posinf=0, neginf=0)


def _confounded(coordinates: Coordinates, z: Array, change: Array, held: int) -> str:
    name, _, guess, *_ = coordinates.unknowns[held]
    names = [unknown.name for unknown, moves in zip(coordinates.unknowns, change, strict=True) if moves]
    starts = {unknown.name for unknown in coordinates.unknowns if unknown.kind == "start"}
    if len(names := [name for name in names if name not in starts]) == 1:
        return f"The equations do not determine `{name}`, so it was held at {guess:.6g}."
    return (
        f"The equations cannot tell {text.named(names)} apart: {in_words(coordinates, z, change)} changes no output. "
        f"So `{name}` was held at {guess:.6g}, and the others hold only for that value. Measure one of them, and "
        "leave it out of `fit.parameters`."
    )


def in_words(coordinates: Coordinates, z: Array, change: Array) -> str:
    """A change of the parameters and variances, scaled so that the largest is 1%."""
    values = coordinates.values(z)
    shown = np.flatnonzero((change != 0) & ~coordinates.of_kind("start", "error"))
    amounts = change * coordinates.slopes(z)
    shares = amounts / np.where(values != 0, np.abs(values), 1.0)
    scale = 1 / shares[shown[np.abs(shares[shown]).argmax()]]
    parts = [
        f"`{coordinates.unknowns[k].name}` by "
        + (f"{shares[k] * scale:+.2g}%" if values[k] else f"{amounts[k] * scale / 100:+.2g}")
        for k in shown
    ]
    return (
        f"moving {text.listed(parts)}{', and the start to match,' * bool(change[coordinates.of_kind('start')].any())}"
    )
