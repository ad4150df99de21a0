"""What a run over many samples leaves."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from designkit.core.aliases import Array

_ROWS_AT_ONCE = 2048  # so that the terms stay in the processor's cache


class _Pair(NamedTuple):
    estimates: Array
    innovations: Array


class Track(_Pair):
    """What `Estimator.run` gives. Each array has a row for each sample. It unpacks as its first two.

    Attributes
    ----------
    estimates, innovations : array
        The estimate after each sample's correction, and y less what was expected; NaN for an output that was missing.
    status : array or None
        The bits of `Status` for each sample.
    variances, innovation_variances : array or None
        For a filter that keeps a covariance: the diagonals of P, and of S = H P Hᵀ + R.
    sequential_innovations, sequential_variances : array or None
        The same for each output given those before it, which makes them independent. They are NaN where the output was
        missing or rejected.
    """

    status: Any = None
    variances: Any = None
    innovation_variances: Any = None
    sequential_innovations: Any = None
    sequential_variances: Any = None
    history: Any = None  # only for the smoother

    @classmethod
    def of(cls, kept: Mapping[str, Array]) -> Self:
        """From a program's results, by their names there."""
        track = cls(kept["estimate"], kept["innovation"])
        track.status = kept["status"][..., 0]
        track.history = kept.get("history")
        for name in ("variance", "innovation_variance", "sequential_innovation", "sequential_variance"):
            setattr(track, f"{name}s", kept.get(name))
        return track

    @property
    def log_likelihood(self) -> Any:
        """−½ Σ (log 2πS + e²/S) over the sequential innovations, for each copy; None without a covariance."""
        if self.sequential_variances is None:
            return None
        total = np.zeros(self.sequential_variances.shape[1:-1])
        for start in range(0, len(self.sequential_variances), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            e, S = self.sequential_innovations[rows], self.sequential_variances[rows]
            with np.errstate(all="ignore"):
                terms = np.log(2 * np.pi * S) + e * e / S
            terms[np.isnan(S)] = 0
            total += terms.sum(axis=(0, -1))
        return -0.5 * total
