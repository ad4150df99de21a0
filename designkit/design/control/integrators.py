"""The plant with an integrator z' = y - r for each signal of `integral_action`."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.design.control.statics import Statics
from designkit.model.descriptor import identity, zeros
from designkit.model.linear_system import LinearSystem
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel


@dataclass(frozen=True, eq=False)
class IntegratingModel(DesignModel):
    """A sampled plant whose last states are sums, z⁺ = z + T y, since a program sees y only at the samples."""

    order: int = field(kw_only=True)  # of the plant without the integrators

    @cached_property
    def _polynomial_entries(self) -> dict[tuple[int, int], sp.Expr]:
        A, B, _, _, _ = self.plant.system
        sums = np.hstack([identity(len(A)) + A * self.sample_time, B * self.sample_time])
        own = {index: entry for index, entry in np.ndenumerate(sums) if index[0] >= self.order}
        return super()._polynomial_entries | own


def integrated_rows(statics: Statics) -> tuple[Array, Array]:
    """The rows of C and of D for the signals that are integrated."""
    rows = [statics.goals.references.index(name) for name in statics.goals.integrated]
    C = statics.tracked_rows(statics.state_columns, of_states=True)
    return C[rows], statics.tracked_rows(statics.input_columns)[rows]


def with_integrators(statics: Statics, model: DesignModel) -> tuple[Plant, DesignModel]:
    """The plant on which the gain is designed, and its model. It has the integrators in place of any biases."""
    plant, order, count = statics.plant, statics.order, len(statics.goals.integrated)
    if not count:
        return plant, model
    A, B, C, D, _ = plant.system
    C_z, D_z = (rows * (plant.dt or 1) for rows in integrated_rows(statics))
    system = LinearSystem(
        np.block([[A[:order, :order], zeros(order, count)], [C_z, identity(count) * int(plant.discrete)]]),
        np.vstack([B[:order], D_z]),
        np.hstack([C[:, :order], zeros(len(C), count)]),
        D,
        zeros(order + count, 0),
    )
    extended = plant.changed(
        system=system,
        states=(*plant.states[:order], *statics.goals.integrators),
        biases=(),
        disturbances=(),
        unfolded=None,
        cancelled=tuple(plant.domain),
        origin=plant.origin._replace(equations=None),
    )
    return extended, IntegratingModel(extended, model.sample_time, order=order)
