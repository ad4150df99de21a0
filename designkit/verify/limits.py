"""Whether a loop is stable with its inputs clamped: from everywhere, or else from a set around its resting point.

The observer is given the input that was applied, so its error decays whatever the limits do. What remains to be
proved is the loop of the state feedback, which with a delay is that of the predicted state.
"""

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, NotDerived
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.design.base import Record
from designkit.design.control.controller import Controller
from designkit.io.activity import doing
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.sector_search import SectorSearch
from designkit.math.proofs.saturation import Saturated, Sector, converges, reach
from designkit.verify.reachable import nominal_rest, reference_reachable, rounded_down

_ID = "stable_with_limits"
_TO_SPARE = (
    " Of the many resting inputs, this means the one that the law chooses: an input to spare does not take over from "
    "one at its limit."
)
_MOST_SETS = 8  # one for each state; a larger plant has one for them all
_LARGEST = 64  # states


@dataclass(frozen=True, eq=False)
class Limits:
    """`stable` is the check on the same loop without its limits, and `record` is that of a recheck.

    `proviso` is a sentence on what the observer needs for its error to decay, or nothing.
    """

    controller: Controller
    stable: Check
    record: Record
    proviso: str = ""

    @property
    def _limited(self) -> list[int]:
        return [self.controller.plant.inputs.index(name) for name in self.controller.goals.limits]

    def _loop(self) -> Saturated:
        """The clamp acts on the plant, and by the anti-windup on the integrators."""
        controller = self.controller
        feedback, unwinding = controller.state_feedback(), controller.law(controller.plant.states).unwinding
        cut = feedback.B + np.vstack([linear.zeros(len(feedback.A) - len(unwinding), len(feedback.K)), unwinding])
        increment = feedback.closed - linear.identity(len(cut)) * int(controller.model.discrete)
        return Saturated(increment, cut[:, self._limited], -feedback.K[self._limited])

    @cached_property
    def _room(self) -> Array:
        return np.array([rounded_down(room) for room in nominal_rest(self.controller).room.proved])

    def _first_proved(self, candidates: Iterable[Sector]) -> list[Sector]:
        def is_proved(sector: Sector) -> bool:
            finite = all(np.isfinite(part).all() for part in sector if part is not None)
            return finite and converges(self._loop, sector, self._room, self.controller.model.discrete)

        return list(itertools.islice(filter(is_proved, candidates), 1))

    @cached_property
    @doing("Proving the loop with its limits")
    def sectors(self) -> list[Sector]:
        """The certificates that are proved: one that holds everywhere, or one for each set."""
        with ctx.workprec(balls.PRECISIONS[0]):
            loop = Saturated(*map(balls.to_floats, self._loop()))
        if self.record:
            return [proved for sector in self._recorded(*loop.B.shape) for proved in self._first_proved([sector])]
        states = range(self.controller.statics.order)
        groups = [[state] for state in states] if len(states) <= _MOST_SETS else [list(states)]
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            search = SectorSearch(loop, self.controller.model.discrete)
            if len(loop.B) <= _LARGEST and (found := self._first_proved(search.everywhere())):
                return found
            if len(loop.B) <= _LARGEST and self._room.min() > 0:
                return [sector for axes in groups for sector in self._first_proved(search.along(axes, self._room))]
        return []

    def checks(self) -> list[Check]:
        return [*reference_reachable(self.controller), self.check]

    def matrices(self) -> dict[str, Array]:
        """For the JSON. The sets' certificates stand one below the other."""
        if self.check.status != "proved":
            return {}
        parts = dict(zip("WSY", zip(*self.sectors, strict=True), strict=True))
        return {f"limits_{letter}": np.vstack(part) for letter, part in parts.items() if part[0] is not None}

    def _recorded(self, order: int, inputs: int) -> list[Sector]:
        if "limits_W" not in self.record:
            return []
        try:
            W, S = self.record["limits_W"].reshape(-1, order, order), self.record["limits_S"].reshape(-1, inputs)
            Y = self.record["limits_Y"].reshape(-1, inputs, order) if "limits_Y" in self.record else [None]
            return [Sector(*parts) for parts in zip(W, S, Y, strict=True)]
        except (KeyError, ValueError):
            raise InputError("the record's certificate for the limits has the wrong shape.") from None

    @cached_property
    def check(self) -> Check:
        if self.stable.status != "proved":
            return replace(self.stable, id=_ID, statement=f"This needs a stable loop. {self.stable.statement}")
        try:
            self.controller.require_law()
            witness = nominal_rest(self.controller).room.witness
        except (NotDerived, DesignError, ZeroDivisionError) as obstacle:
            return Check(_ID, "undecided", True, f"The resting input is not known: {str(obstacle).rstrip('.')}.")
        if witness:
            return Check(_ID, "refuted", True, f"The loop cannot come to rest. {witness[0]}", witness[1])
        if not self.sectors or self._room.min() < 0:
            cause = "The resting input leaves no room to a limit. " if self._room.min() <= 0 else ""
            return Check(_ID, "undecided", True, f"{cause}No set was found from which the clamped loop converges.")
        scope = f"This is for the linear model, at the given values.{self.proviso}"
        if 0 < len(self.controller.goals.references) < len(self.controller.plant.inputs):
            scope += _TO_SPARE
        if self.sectors[0].Y is None:
            statement = (
                "From every state, the clamped loop comes to rest at any reference and load whose resting input is "
                f"within the limits. {scope}"
            )
            return Check(_ID, "proved", True, statement, {"everywhere": True})
        return self._regional(scope)

    def _regional(self, scope: str) -> Check:
        controller = self.controller
        plant = controller.plant
        farthest = np.max([reach(sector.W) for sector in self.sectors], axis=0)
        reaches = dict(zip(plant.states[: controller.statics.order], map(rounded_down, farthest), strict=False))
        room = dict(zip(controller.goals.limits, map(float, self._room), strict=True))
        sizes = (f"{size:g} {plant.unit_of(name)}".strip() + f" in `{name}`" for name, size in reaches.items())
        state = "predicted state" if controller.timing.is_delayed and controller.timing.are_equal else "state"
        statement = (
            f"The clamped loop is proved to converge from a set only, which reaches {text.listed(sizes, 'or')} from "
            f"the resting point, along one {state} at a time and with a settled estimate. That takes "
            f"{text.listed(f'{size:g} of `{name}`' for name, size in room.items())} between the resting input and the "
            f"nearer limit, and shrinks in proportion where a load or a reference leaves less. {scope}"
        )
        return Check(_ID, "proved", True, statement, {"everywhere": False, "reach": reaches, "room": room})
