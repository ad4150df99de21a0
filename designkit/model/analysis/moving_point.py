"""An operating point that is at rest for the given values, but not throughout the parameters' ranges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core.errors import NotDerived
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.core.piecewise import Piecewise
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import exactly
from designkit.math.symbolic.expressions import jacobian, parts_of, symbols_in
from designkit.model.analysis.equilibrium import equilibrium_checks
from designkit.model.building import model_of
from designkit.model.model import Model
from designkit.model.plant_data import PlantData

_STABILITY = "stable_over_ranges"
_REMEDY = "Write the point as a formula, or as a parameter with a range of its own."


@dataclass(frozen=True, eq=False)
class MovingEquilibrium:
    """A proof over ranges holds the point still. Where the equilibrium's matrices differ, that is another plant."""

    plant: PlantData

    @cached_property
    def names(self) -> list[str]:
        """The parameters over whose ranges the point does not stay at rest."""
        plant = self.plant
        moving = symbols_in(map(self._vanishing_part, self._rates))
        if not moving or not (self._solved or all(check.status == "proved" for check in equilibrium_checks(plant))):
            return []
        return [symbol.name for symbol in self._ranged if symbol in moving]

    def judged(self, check: Check) -> Check:
        """A check over ranges is undecided where the matrices move with the equilibrium."""
        if check.status != "proved" or "ranges" not in check.evidence or not self._moves_the_matrices:
            return check
        doubt = f"But that holds the operating point still, while the equilibrium moves with {text.named(self.names)}."
        return replace(check, status="undecided", statement=f"{check.statement} {doubt} {_REMEDY}")

    def with_stability(self, checks: Sequence[Check]) -> list[Check]:
        """The checks, judged. Where a range enters the matrices through the point alone, one is added for it."""
        judged = list(map(self.judged, checks))
        if not self._moves_the_matrices or any(check.id in (_STABILITY, "stable_as_scheduled") for check in checks):
            return judged
        doubt = f"The equilibrium moves with {text.named(self.names)}, and the matrices with it. {_REMEDY}"
        return [Check(_STABILITY, "undecided", True, doubt), *judged]

    def warnings(self) -> list[str]:
        if not self.names:
            return []
        if self._solved:
            return [
                f"The operating point is solved at the given values. Over the range of {text.named(self.names)} it "
                "stays there, though the equilibrium moves."
            ]
        return [
            f"The operating point is an equilibrium only at the given value of {text.named(self.names)}. Elsewhere in "
            "the range the plant, or a loop around it, settles away from it. Write the point as a formula."
        ]

    @property
    def _solved(self) -> list[str]:
        """The names that stand for the values that were solved for."""
        equations = self.plant.origin.equations
        return [equations.point[signal].name for signal in equations.guessed] if equations else []

    @cached_property
    def _ranged(self) -> list[sp.Symbol]:
        parameters = self.plant.parameters.values()
        return [entry.symbol for entry in parameters if entry.range and entry.range[0] != entry.range[1]]

    def _over_ranges(self, expression: sp.Expr) -> sp.Expr:
        """With the value of each parameter that has no range."""
        parameters = self.plant.parameters
        fixed = {symbol: value for symbol, value in parameters.given.items() if symbol not in self._ranged}
        return parameters.expanded(expression).xreplace(fixed)

    @cached_property
    def _rates(self) -> list[sp.Expr]:
        plant = self.plant
        if not (self._ranged and plant.has_linear_model and plant.operating_point):
            return []
        return [self._over_ranges(rate) for rate in plant.at_the_point(plant.states, "rates")]

    def _vanishing_part(self, rate: sp.Expr) -> sp.Expr:
        """The rate without what only scales it, as a mass does the small rest that a rounded point leaves."""
        factors = sp.Mul.make_args(sp.factor_terms(sp.numer(sp.together(rate))))
        substitute = self.plant.parameters.substitute
        return sp.Mul(*(factor for factor in factors if factor.has(sp.Add) or substitute(factor) == 0))

    @cached_property
    def _moves_the_matrices(self) -> bool:
        plant = self.plant
        if not self.names:
            return False
        if self._solved:
            return not set(self._solved).isdisjoint(plant.parameters.used_in(plant.entries))
        model = model_of(plant)
        return not model.is_linear and not self._is_balanced_linearly(model)

    def _is_balanced_linearly(self, model: Model) -> bool:
        """Whether signals that leave the matrices alone, such as a torque, can make up for the rates exactly."""
        plant = self.plant
        unit = np.array(sp.eye(plant.order).tolist(), dtype=object)
        slopes = np.hstack([plant.system.A - unit * int(plant.discrete), plant.system.B])
        curved = _curved_signals(model)
        free = [k for k, signal in enumerate((*model.states, *model.inputs)) if signal not in curved]
        drifting = [k for k in free if k < plant.order and not np.any(slopes[:, k] != 0)]
        pushes = [rate if self._vanishing_part(rate).free_symbols else sp.S.Zero for rate in self._rates]
        matrix = balls.each(self._over_ranges, np.column_stack([slopes[:, free], unit[:, drifting], pushes]))
        try:
            _, pivots = linear.row_reduce(exactly(list(matrix.flat), plant.parameters, plant.budget)(matrix))
        except NotDerived:
            return False
        return matrix.shape[1] - 1 not in pivots


def _curved_signals(model: Model) -> set[sp.Symbol]:
    """Those on which some slope of the model depends."""
    unknowns = [unknown for solve in model.solves for unknown in solve.unknowns]
    slopes = jacobian(model.expressions, [*model.signals, *unknowns])
    switches = [part for part in parts_of(model.expressions) if isinstance(part, Piecewise)]
    return model.depends_on([*slopes.flat, *switches, *(entry for solve in model.solves for entry in solve.matrix)])
