"""The ways to choose the constrained observer's H. Each gives the gain for a set of violated outputs on demand."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from designkit.core.aliases import Array
from designkit.design.base import Record
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.placement import place_movable
from designkit.model.sampling import DesignModel

Outputs = tuple[int, ...]
Correction = Callable[[Array, Array], Array]
"""From which outputs are violated and their residuals, by rows, to H times the residual for each row's own set."""
MOST_OUTPUTS_ENUMERATED = 6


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

    def correction(self) -> Correction:
        """With few outputs it holds only numbers, so that it can go to another process."""
        outputs = len(self.model.plant.outputs)
        few = outputs <= MOST_OUTPUTS_ENUMERATED
        gain = {each: self.gain(each) for each in listed_sets(outputs)}.__getitem__ if few else self.gain
        return partial(_by_set, gain, self.model.plant.order)


def _by_set(gain: Callable[[Outputs], Array], order: int, violated: Array, residual: Array) -> Array:
    correction, waiting = np.zeros((len(residual), order)), np.ones(len(residual), dtype=bool)
    while waiting.any():
        pattern = violated[waiting.argmax()]
        rows = (violated == pattern).all(axis=1)
        correction[rows] = residual[rows][:, pattern] @ gain(tuple(np.flatnonzero(pattern).tolist())).T
        waiting &= ~rows
    return correction


def _by_solving(S: Array, WCt: Array, violated: Array, residual: Array) -> Array:
    """For too many sets to keep: each row's own system, with the identity in place of the other outputs."""
    systems = np.where(violated[:, :, np.newaxis] & violated[:, np.newaxis, :], S, np.eye(len(S)))
    return np.linalg.solve(systems, residual[..., np.newaxis])[..., 0] @ WCt.T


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

    def factors(self) -> tuple[Array, Array]:
        """C W Cᵀ + M and W Cᵀ, whose rows and columns for a set give its H."""
        C = self.model.floats.C
        return C @ self.W @ C.T + self.M, self.W @ C.T

    def correction(self) -> Correction:
        return super().correction() if len(self.M) <= MOST_OUTPUTS_ENUMERATED else partial(_by_solving, *self.factors())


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
