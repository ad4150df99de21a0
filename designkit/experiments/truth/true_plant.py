"""What a simulation asks of the true plant, whether that is linear or follows its equations."""

from typing import Any, Protocol

from designkit.core.aliases import Array


class RunningPlant(Protocol):
    """A row for each run. `rough` tells which could not be integrated accurately."""

    state: Array

    @property
    def rough(self) -> Any: ...

    @property
    def lead(self) -> int:
        """How many samples before the start the earliest reading was taken. `advance` takes their negative numbers."""

    def outputs(self, k: int, u: Array, noise: Array | None = None) -> Array:
        """`noise` is that of this sample on any disturbances in the measurements, which only equations can have."""

    def estimated(self, k: int, u: Array) -> Array:
        """What the estimator is to find."""

    def advance(self, k: int, u: Array, noise: Array | None) -> None:
        """`noise` is held through G. Any columns beyond G's are added to the state.

        With a further leading axis it is continuous, and has the coefficients of Legendre polynomials over the sample.
        """


class Truth(Protocol):
    def begin(self, runs: int) -> RunningPlant: ...
