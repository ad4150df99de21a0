"""The time-varying Kalman filter of a linear model, for many runs at once."""

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array
from designkit.program.equations import LinearEquations
from designkit.program.estimator import Estimator
from designkit.program.estimators.kalman.model import Assumptions


class SharedCovariance(Estimator):
    """Its covariance does not depend on the readings, so one serves all runs. They must miss the same outputs."""

    def __init__(self, model: LinearEquations, assumptions: Assumptions, estimate: Array) -> None:
        self._model = model
        self._assumptions = assumptions
        self._P = assumptions.covariance
        self.estimate = np.array(estimate, float)

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        if y is None:
            return self.estimate
        model, P = self._model, self._P
        self.innovation = np.asarray(y) - self.estimate @ model.C.T - np.asarray(u) @ model.D.T - model.offset
        read = np.isfinite(self.innovation).any(axis=0)
        C, R = model.C[read], self._assumptions.R[np.ix_(read, read)]
        gain = _solved(C @ P @ C.T + R, C @ P).T
        kept = np.eye(len(P)) - gain @ C
        self._P = kept @ P @ kept.T + gain @ R @ gain.T
        self.estimate = self.estimate + self.innovation[:, read] @ gain.T
        return self.estimate

    def predict(self, u: ArrayLike | None = None) -> Array:
        model = self._model
        P = model.A @ self._P @ model.A.T + self._assumptions.Q
        self._P = (P + P.T) / 2
        self.estimate = self.estimate @ model.A.T + np.asarray(u) @ model.B.T + model.drift
        return self.estimate


def _solved(S: Array, right: Array) -> Array:
    """Rounding makes S singular where two outputs are alike, and their noise is far below the estimate's error."""
    try:
        return np.linalg.solve(S, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(S) @ right if np.isfinite(S).all() else np.full(right.shape, np.nan)
