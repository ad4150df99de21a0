"""A plant at a point of its parameters' ranges."""

from collections.abc import Mapping

import sympy as sp

from designkit.model.plant import Plant


def plant_at(plant: Plant, values: Mapping[str, sp.Expr]) -> Plant:
    """Each range includes its ends. Names that the plant lacks are another design's, and are left out."""
    own = {name: value for name, value in values.items() if name in plant.parameters}
    return plant.changed(parameters=plant.parameters.with_closed_ranges()).at(**own)
