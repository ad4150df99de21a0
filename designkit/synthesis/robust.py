"""Numeric placement with several outputs: try the known algorithms, and let the true poles of each gain decide."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.design import poles
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric import placement
from designkit.math.proofs.pole_match import decide_poles
from designkit.math.symbolic.chains import Pair, find_chains_sharply, observable_part
from designkit.synthesis.closed_form import Problem, derive
from designkit.synthesis.large_placement import LargePlacement

_ACCURATE = 1e-10
_MOST_OUTPUTS_TRIED = 4


class Candidate(NamedTuple):
    """One that is not `measured` was ruled out as soon as its error was known to exceed `error`."""

    algorithm: str
    gain: Array
    error: float
    condition: float
    measured: bool = True


def robust_gain(problem: Problem) -> tuple[Candidate, list[Candidate]] | None:
    """The chosen gain and all that were tried.

    Tits and Yang's gain has the best-conditioned poles by design, so it is taken whenever it is accurate. Otherwise
    the choice is the best conditioned of those within twice the least error.
    """
    tried: list[Candidate] = []
    limit, large = np.inf, LargePlacement(problem)
    for algorithm, gain in _gains(problem, large):
        if gain is not None and np.isfinite(gain).all():
            if large.rules_out(gain, limit):
                tried.append(Candidate(algorithm, gain, limit, np.inf, measured=False))
                continue
            tried.append(_measure(problem, algorithm, gain))
            if algorithm.startswith("Tits") and tried[-1].error <= _ACCURATE:
                return tried[-1], tried
            limit = min(limit, max(_ACCURATE, 2 * tried[-1].error))
    good = [each for each in tried if each.measured and each.error <= limit]
    return (min(good, key=lambda each: each.condition), tried) if good else None


def _gains(problem: Problem, large: LargePlacement) -> Iterator[tuple[str, Array | None]]:
    chains, names = problem.chains, problem.form.columns
    with ctx.workprec(balls.PRECISIONS[-1]):
        A, C = map(balls.to_floats, observable_part(*problem.numbers(), chains))
    wanted = poles.to_complex(problem.groups, problem.form.model.point)

    def finish(start: Array, output: int) -> Array | None:
        return _attempt(lambda: large.finished(start, output)) if large.applies else _finish(problem, start, output)

    outputs = chains.outputs[:_MOST_OUTPUTS_TRIED]
    for name, solver in (("Tits-Yang placement", placement.tits_yang), ("Varga's Schur method", placement.varga)):
        found = solver(A, C[chains.outputs], wanted) if np.isfinite([*A.flat, *C.flat, *wanted]).all() else None
        if found is not None:
            gain = np.zeros((len(problem.form.rows), len(names)))
            gain[np.ix_(chains.states, chains.outputs)] = found
            yield name, gain
            for output in outputs:
                yield f"{name}, corrected exactly through `{names[output]}`", finish(gain, output)
    chained = large.chained if large.applies else lambda: problem.in_numbers().gain
    yield "exact placement, one chain to each output", _attempt(chained)
    for output in outputs:
        alone = finish(np.zeros((len(problem.form.rows), len(names))), output)
        yield f"exact coefficient matching on `{names[output]}` alone", alone


def _finish(problem: Problem, start: Array, output: int) -> Array | None:
    """Add to a gain whatever one output must supply to make the poles exact, and round the sum once."""
    exact, point = balls.from_floats(start), problem.form.model.point

    def pair() -> Pair:
        # Balls, even for rational data: the binary digits of `start` would make exact elimination slow.
        A, C = (linear.from_flint(linear.to_flint(matrix, exact=False)) for matrix in problem.numbers())
        return A - linear.multiply(exact, C), C[[output]]

    try:
        chains = find_chains_sharply(pair)
    except NotDerived:
        return None

    def gain() -> Array:
        factors = [group.factor(lambda array: balls.evaluate_array(array, point)) for group in problem.groups]
        total = exact.copy()
        total[:, [output]] += derive(pair(), chains, factors).gain
        return total

    return _attempt(gain) if chains.rank == problem.chains.rank else None


def _attempt(compute: Callable[[], Array]) -> Array | None:
    try:
        return balls.rounded(compute)
    except ZeroDivisionError:
        return None


def _measure(problem: Problem, algorithm: str, gain: Array) -> Candidate:
    form, model, exact = problem.form, problem.form.model, balls.from_floats(gain)

    def closed() -> Array:
        return form.closed_matrix(model.numbers(), exact)

    match = decide_poles(closed, lambda: poles.locate(problem.groups, model.point), model.discrete, 1)
    return Candidate(algorithm, gain, match.error, condition_of(problem, gain))


def condition_of(problem: Problem, gain: Array) -> float:
    form, exact = problem.form, balls.from_floats(gain)
    return placement.eigenvector_condition(balls.rounded(lambda: form.closed_matrix(form.model.numbers(), exact)))
