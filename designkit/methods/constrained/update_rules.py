"""The ways to choose the constrained observer's H. Each gives the gain for a set of violated outputs on demand."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.design.base import Record
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.placement import place_movable
from designkit.model.sampling import DesignModel

Outputs = tuple[int, ...]
MOST_OUTPUTS_ENUMERATED = 6
MOST_OUTPUTS_TABULATED = 12


def set_name(outputs: Outputs) -> str:
    return "_".join(["H", *(str(output + 1) for output in outputs)])


def listed_sets(outputs: int) -> list[Outputs]:
    """Every set, smallest first. Of many outputs, each one alone and all together."""
    sizes = range(1, outputs + 1) if outputs <= MOST_OUTPUTS_ENUMERATED else (1, outputs)
    return [each for size in sizes for each in itertools.combinations(range(outputs), size)]


class Rule(ABC):
    description: str

    def __init__(self, model: DesignModel) -> None:
        self.model = model
        self._gains: dict[Outputs, Array] = {}

    @abstractmethod
    def _compute(self, outputs: Outputs) -> Array: ...

    def gain(self, outputs: Outputs) -> Array:
        if outputs not in self._gains:
            self._gains[outputs] = self._compute(outputs)
        return self._gains[outputs]

    def judged(self, outputs: Outputs) -> Array:
        """The numbers that the proofs judge, at the working precision."""
        return balls.from_floats(self.gain(outputs))

    def stored(self) -> dict[str, Array]:
        """For a program: a table `H` with a padded gain for each set, by its bits; nothing if that is too long."""
        plant = self.model.plant
        count = len(plant.outputs)
        if count > MOST_OUTPUTS_TABULATED:
            return {}
        table = np.zeros((2**count - 1, plant.order, count))
        for row, gain in enumerate(table, start=1):
            outputs = tuple(j for j in range(count) if row >> j & 1)
            gain[:, list(outputs)] = self.gain(outputs)
        return {"H": table if count > 1 else table[0]}


class Weighted(Rule):
    """H = W Dᵀ (D W Dᵀ + M)⁻¹, with the rows and columns of M for the set; exact, and rounded once."""

    def __init__(self, model: DesignModel, W: Array, M: Array, description: str) -> None:
        super().__init__(model)
        self.W, self.M, self.description = W, M, description

    def _compute(self, outputs: Outputs) -> Array:
        W, M = balls.from_floats(self.W), balls.from_floats(self.M[np.ix_(outputs, outputs)])

        def exact() -> Array:
            D = self.model.numbers().C[list(outputs)]
            DW = linear.multiply(D, W)
            return linear.solve(linear.multiply(DW, D.T) + M, DW).T

        return balls.rounded(exact)

    def stored(self) -> dict[str, Array]:
        """For many outputs, C W Cᵀ + M and W Cᵀ, whose rows and columns for a set give its H."""
        C = self.model.floats.C
        if len(C) <= MOST_OUTPUTS_ENUMERATED:
            return super().stored()
        return {"S": C @ self.W @ C.T + self.M, "WCt": self.W @ C.T}


class Placed(Rule):
    """Placement on the pair (A_c, D A_c). `choose` gives the poles for the modes that the set can move."""

    description = "placement on (A_c, D A_c)"

    def __init__(
        self, model: DesignModel, closed: Array, record: Record, choose: Callable[[Array], Sequence[complex]]
    ) -> None:
        super().__init__(model)
        self._closed, self._record, self._choose = closed, record, choose

    def _compute(self, outputs: Outputs) -> Array:
        recorded = self._record.get(set_name(outputs))
        if recorded is not None and recorded.shape == (len(self._closed), len(outputs)):
            return recorded
        return place_movable(self._closed, self.model.floats.C[list(outputs)] @ self._closed, self._choose)


class Given(Rule):
    """`written` gives a set's gain as expressions."""

    description = "given"

    def __init__(self, model: DesignModel, written: Callable[[Outputs], Array]) -> None:
        super().__init__(model)
        self.written = written

    def _compute(self, outputs: Outputs) -> Array:
        return balls.rounded(lambda: self.judged(outputs))

    def judged(self, outputs: Outputs) -> Array:
        return balls.evaluate_array(self.written(outputs), self.model.point)

    def stored(self) -> dict[str, Array]:
        """For many outputs it is one matrix, whose columns for a set are its H."""
        count = len(self.model.plant.outputs)
        return super().stored() if count <= MOST_OUTPUTS_ENUMERATED else {"H": self.gain(tuple(range(count)))}
