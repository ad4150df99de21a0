"""A loop's delays over their parameters' ranges. Stability may come and go within one, so its ends prove nothing."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.formatting import text
from designkit.design.control.timing import Timing
from designkit.math.arithmetic import balls, taylor
from designkit.math.proofs.boxes import Box, Place
from designkit.verify.ranges import box_of


@dataclass(frozen=True)
class DelayRanges:
    timing: Timing

    @cached_property
    def box(self) -> Box:
        """The ranges on which the delays depend."""
        return box_of(self.timing.model.plant.parameters, self.timing.expressions)

    @cached_property
    def depth(self) -> int:
        """For how many samples the true plant remembers its inputs, with the longest delays."""
        if not self.box.names:
            return self.timing.depth
        with ctx.workprec(balls.PRECISIONS[0]):
            point = self.box.enclosure(self.box.whole)
            ends = [taylor.enclosing_ball(balls.evaluate(delay, point)).upper() for delay in self.timing.written]
        return max(self.timing.depth, math.floor(max(map(float, ends))) + 1)

    @property
    def doubt(self) -> str:
        """Why `Timing.true_plant` does not cover the ranges, or nothing."""
        timing, names = self.timing, self.box.names
        plant = timing.model.plant
        if not names:
            return ""
        if any(plant.parameters[name].varying for name in names):
            cause = "a delay that changes in time reorders the inputs"
        elif not timing.model.sampled:
            cause = "a discrete plant has no meaning between whole samples"
        elif np.any(plant.system.D != 0):
            cause = "with feedthrough, the readings jump as the delay passes a whole sample"
        elif box_of(plant.parameters, [sp.expand(delay - timing.slowest) for delay in plant.output_delay]).names:
            cause = "the outputs' delays do not move together"
        else:
            return ""
        return f"The delay's range in {text.named(names)} is not covered: {cause}."

    def kinks(self, box: Box) -> dict[int, Place]:
        """Along each axis that alone moves a delay linearly, the places at which it is a whole number of samples."""
        kinks: dict[int, set[sp.Rational]] = {}
        axes = [sp.Dummy() for _ in box.names]
        for delay in self.timing.written:
            moving = sp.expand(delay.xreplace(box.point(axes)))
            for index, axis in enumerate(axes):
                if moving.free_symbols == {axis} and (slope := moving.diff(axis)).is_Rational:
                    places = ((whole - moving.subs(axis, 0)) / slope for whole in range(self.depth + 1))
                    kinks.setdefault(index, set()).update(at for at in places if at.is_Rational and 0 < at < 1)
        return {index: tuple(sorted(places)) for index, places in kinks.items()}
