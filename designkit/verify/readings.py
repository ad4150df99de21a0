"""Readings that the running observer does not take as its proofs do: those that saturate, and those that go round."""

import contextlib
from collections.abc import Iterator

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls
from designkit.model.plant import Plant
from designkit.program.equations import equations_of
from designkit.program.integration import Evaluator

_POINTS = 256
_SLACK = 1e-9  # of a reading, so that a region may end where its sensor does


def reading_warnings(observer: ObserverDesign) -> list[str]:
    with contextlib.suppress(DesignError, balls.NotReal):
        observer.require_numbers()
        return [*_saturated(observer.plant), *_unwrapped(observer)]
    return []


def _saturated(plant: Plant) -> Iterator[str]:
    """The outputs that were seen to pass an end of their range, at points of the region."""
    if not (plant.sensor_range and plant.region):
        return
    equations = equations_of(plant)
    x, u = np.hsplit(_points_of_the_region(plant), [plant.order])
    readings = Evaluator(equations).linearised(x, u)[1].value
    for name, *ends in plant.sensor_range:
        j = plant.outputs.index(name)
        used = {signal.name for signal in equations.model.depends_on([equations.model.h[j]])}
        low, high = (float(end if end.is_infinite else plant.parameters.substitute(end)) for end in ends)
        excess = np.fmax(low - readings[:, j], readings[:, j] - high) - _SLACK * abs(readings[:, j])
        if (excess > 0).any() and not used.isdisjoint(plant.region):
            yield (
                f"Within `plant.region`, `{name}` reaches {readings[np.nanargmax(excess), j]:.4g}, which is beyond its "
                "`sensor_range`. The observer skips such readings, and no proof covers it there. Narrow the region."
            )


def _points_of_the_region(plant: Plant) -> Array:
    """Rows of [x, u], at corners and at random. A signal without bounds stays at the operating point."""
    names = [*plant.states, *plant.inputs]
    ends = [plant.region.get(name, (at, at)) for name, at in zip(names, plant.at_the_point(names), strict=True)]
    low, high = balls.floats_at(np.array(ends, dtype=object), plant.parameters.stand_ins()).T
    shares = np.random.default_rng(0).random((_POINTS, len(names)))
    return low + np.vstack([shares.round(), shares]) * (high - low)


def _unwrapped(observer: ObserverDesign) -> Iterator[str]:
    """A state that cannot be wrapped does not make an angle of the outputs that read it."""
    plant, geometry = observer.plant, observer.safeguards
    for i, name in enumerate(plant.states):
        if name in plant.angles and i not in geometry.angles:
            reading = np.flatnonzero(observer.outputs_at_start()[1][:, i])
            if outputs := [plant.outputs[j] for j in reading if j not in geometry.output_angles]:
                yield (
                    f"`{name}` is in `plant.angles`, but a full turn of it changes the model, so it is not wrapped. "
                    f"Nor is {text.named(outputs, 'or')}: list an output there too if its reading goes round."
                )
