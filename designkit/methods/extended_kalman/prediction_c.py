"""The filter's prediction as statements: the step, its Jacobian, and the columns from which P is factored anew."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Precision
from designkit.methods.extended_kalman import sparse_c as c
from designkit.methods.extended_kalman.sparse_c import Sparse
from designkit.program.program import Evaluate, Repeat, Statement, entry
from designkit.synthesis.filtering.filter_model import LONGEST_STEP, NODES, RAMP, STRETCH, WEIGHTS, Transition


class Shape(NamedTuple):
    """For each column of W, the last row that it fills, and whether that is the only one."""

    last: list[int]
    alone: list[int]


class Prediction(NamedTuple):
    statements: list[Statement]
    shape: Shape


def at(expressions: Sequence[sp.Expr], signals: Sequence[sp.Symbol], order: int, state: str) -> list[sp.Expr]:
    """With the states read from this vector, and the inputs from `u`."""
    places = [*(entry(state, i) for i in range(order)), *(entry("u", j) for j in range(len(signals) - order))]
    return [each.xreplace(dict(zip(signals, places, strict=True))) for each in expressions]


class PredictionWriter:
    """For a transition with steps, the statements take the step's length from `dt`. `refactor` names that routine."""

    def __init__(self, transition: Transition, period: float, precision: Precision, refactor: str) -> None:
        self._transition, self._period, self._precision, self._refactor = transition, period, precision, refactor
        self._order, self._held, self._white = len(transition.f), transition.held.shape[1], transition.white.shape[1]
        self._slopes = np.hstack([transition.A, transition.held, transition.white])
        self._varying = list(dict.fromkeys(each for each in self._slopes.flat if each.free_symbols))

    def written(self) -> Prediction:
        inputs = range(len(self._transition.signals) - self._order)
        opening = [f"if (!is_known(u[{j}])) state->estimate[0] = (real)NAN;" for j in inputs]
        body, shape = self._integrated() if self._transition.steps else self._in_one_step()
        return Prediction([*opening, *body, "constrain(state);"], shape)

    def _number(self, value: float) -> str:
        return c.number(value, self._precision)

    def _model(self, state: str) -> list[Statement]:
        """`value` gets f, and then those of its slopes that vary."""
        values = at([*self._transition.f, *self._varying], self._transition.signals, self._order, state)
        return [f"real value[{len(values)}];", Evaluate("value", values)]

    def _slopes_in(self, vector: str, start: int) -> Sparse:
        places = {each: f"{vector}[{start + k}]" for k, each in enumerate(self._varying)}
        return c.placed(self._slopes, places.__getitem__, self._precision)

    def _in_one_step(self) -> tuple[list[Statement], Shape]:
        order, slopes = self._order, self._slopes_in("value", self._order)
        noise = c.summed(c.columns(slopes, order, order + self._held), self._added("1"))
        lines, shape = self._refactored(c.columns(slopes, 0, order), [(noise, self._held, "1")])
        return [*self._model("estimate"), *lines, "move(state, value);"], shape

    def _added(self, factor: str) -> Sparse:
        added = self._transition.added
        return c.scaled(factor, {(i, j): self._number(each) for (i, j), each in np.ndenumerate(added) if each})

    def _integrated(self) -> tuple[list[Statement], Shape]:
        order, held, number = self._order, self._held, self._number
        opening = [
            f"if (!(dt >= 0 && dt <= {number(LONGEST_STEP * self._period)})) state->estimate[0] = (real)NAN;",
            "if (!(dt > 0 && is_known(state->estimate[0]))) return;",
            f"const real share = dt / {number(self._period)};",
            f"const int fitting = (int)(share * {self._transition.steps} + {number(1 - STRETCH)}), steps = "
            "fitting ? fitting : 1;",
            "const real h = dt / (real)steps;",
            f"const real weights[4] = {c.initialiser(f'h*{number(each)}' for each in WEIGHTS)};",
            f"const real nodes[4] = {c.initialiser(f'h*{number(each)}' for each in NODES)};",
        ]
        chain, slopes = self._chain()
        dF, carrying, carried = c.columns(slopes, 0, order), *self._carried(slopes)
        if carried:
            opening.append(
                f"real carried[{order}][{held}] = {{{{0}}}}; /* how far each held noise has moved each state */"
            )
        readings = self._transition.readings
        carried |= c.scaled("1/root", process := c.columns(carried, readings, held, readings))
        if process or self._transition.added.any():
            opening.append(f"const real root = sqrt{'f' if self._precision == 'float32' else ''}(share);")
        noises = [
            (c.summed(carried, self._added("root")), held, "(real)(step == steps - 1)"),
            (c.columns(slopes, order + held, order + held + 2 * self._white), 2 * self._white, "1/h"),
        ]
        lines, shape = self._refactored(dF, noises)
        step = [*self._stages(), *chain, *carrying, *lines, "move(state, change);"]
        return [*opening, Repeat("step", "steps", step)], shape

    def _stages(self) -> list[Statement]:
        count = len(self._varying)
        stage = [
            "UNROLLED for (int i = 0; i < NX; ++i) trial[i] = state->estimate[i] + (stage ? nodes[stage] * "
            "rate[i] : ZERO);",
            *self._model("trial"),
            "UNROLLED for (int i = 0; i < NX; ++i) rate[i] = value[i];",
            "UNROLLED for (int i = 0; i < NX; ++i) change[i] += weights[stage] * value[i];",
            *([f"UNROLLED for (int i = 0; i < {count}; ++i) slope[stage][i] = value[NX + i];"] if count else []),
            "(void)trial;",
        ]
        declared = f"real trial[NX], rate[NX] = {{0}}, change[NX] = {{0}}{f', slope[4][{count}]' if count else ''};"
        return [declared, "UNROLLED", Repeat("stage", 4, stage)]

    def _chain(self) -> tuple[list[str], Sparse]:
        """The derivatives of the step's change, in the states and the noises, by the chain rule through its stages.

        Each stage's are scaled at once as the next stage needs them, which takes the fewest products.
        """
        order, white = self._order, self._order + self._held
        lines, tangents = (
            ["/* The derivatives of that step: J1 to J4 of its stages, scaled, and dF = F - I of the whole. */"],
            list[Sparse](),
        )
        for stage, (ramp, scale) in enumerate(
            zip(RAMP, ("nodes[1]", "nodes[2]", "nodes[3]", "weights[3]"), strict=True)
        ):
            first, slopes = c.named(f"A{stage + 1}", c.scaled(scale, self._slopes_in(f"slope[{stage}]", 0)))
            trend = c.scaled(self._number(ramp), c.columns(slopes, white, white + self._white, white + self._white))
            second, trial = c.named(f"X{stage + 1}", c.summed({(i, i): "1" for i in range(order)}, *tangents[-1:]))
            direct = c.summed(c.columns(slopes, order, white + self._white, order), trend if ramp else {})
            third, tangent = c.named(f"J{stage + 1}", c.summed(direct, c.product(c.columns(slopes, 0, order), trial)))
            read = set(re.findall(r"\w+", " ".join([*third, *tangent.values()])))
            lines += [*first, *(line for line in second if line.split()[2] in read), *third]
            tangents.append(tangent)
        J1, J2, J3, J4 = tangents
        naming, total = c.named("dF", c.summed(c.scaled(self._number(1 / 3), c.summed(J1, J2, J2, J3)), J4))
        return lines + naming, total

    def _carried(self, slopes: Sparse) -> tuple[list[str], Sparse]:
        """Noise that is held over the sample acts in every step, and moves on with the state."""
        dF, new = c.columns(slopes, 0, self._order), c.columns(slopes, self._order, self._order + self._held)
        carried: Sparse = {}
        while len(after := c.summed(carried, c.product(dF, carried), new)) > len(carried):
            carried = {(i, j): f"carried[{i}][{j}]" for i, j in after}
        lines, after = c.named("next", after)
        return [*lines, *(f"{carried[place]} = {each};" for place, each in after.items())], carried

    def _refactored(self, dF: Sparse, noises: Sequence[tuple[Sparse, int, str]]) -> tuple[list[str], Shape]:
        """W = [F U, the noises' columns]. Each noise is given with its number of columns and their weight."""
        order = self._order
        U = {(i, j): "1" if i == j else f"state->Ut[{j}][{i}]" for j in range(order) for i in range(j + 1)}
        W, weights = c.summed(U, c.product(dF, U)), [f"state->D[{j}]" for j in range(order)]
        for matrix, count, weight in noises:
            W, weights = W | c.columns(matrix, 0, count, len(weights)), weights + [weight] * count
        last = [max((i for i, j in W if j == column), default=-1) for column in range(len(weights))]
        places = itertools.chain.from_iterable(((i, j) for i in range(end + 1)) for j, end in enumerate(last))
        return [
            "/* F P F' and the noise, as a weighted sum of the squares of these columns. */",
            f"const real weight[] = {c.initialiser(weights)};",
            f"real W[{len(weights)}][NX];",
            *(f"W[{j}][{i}] = {W.get((i, j), 'ZERO')};" for i, j in places),
            f"{self._refactor}(state, W, weight);",
        ], Shape(last, [int(sum(j == column for _, j in W) == 1) for column in range(len(weights))])
