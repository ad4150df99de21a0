"""The filter as it runs in Python. It keeps P itself and corrects in Joseph's form, unlike the C that it judges."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array
from designkit.program.estimator import Estimator
from designkit.program.runner import read_inputs, read_signal
from designkit.program.safeguards import Safeguards, wrapped
from designkit.synthesis.filtering.filter_model import Model, transposed
from designkit.synthesis.filtering.troubles import Troubles


class ExtendedKalmanFilter(Estimator):
    """A running extended Kalman filter, from `ExtendedKalmanObserver.start`. Rows of the signals may be copies of it.

    A call that meets a value that is not finite leaves the filter as it was, and counts in `failures`. An output that
    is NaN is only missing.

    Attributes
    ----------
    estimate, covariance : array
        The latest estimate of the states and the unknown parameters, and the covariance P of its error.
    innovation, innovation_covariance : array
        The latest y - h(x̂, u), before its correction, and its covariance S = H P Hᵀ + R. An innovation is NaN where the
        output was missing.
    rejections : array
        For each output, how many of its measurements the gate has rejected.
    failures : int or array
        How many calls were undone.
    """

    def __init__(self, model: Model, safeguards: Safeguards, P: Array, estimate: Any) -> None:
        self._model, self._safeguards, self._resting_input = model, safeguards, model.resting_input
        self.estimate, self._P = read_signal(estimate, "estimate", len(P), 0), P
        outputs = len(model.outputs)
        shape = (*self.estimate.shape[:-1], outputs)
        self.innovation, self.innovation_covariance = np.full(shape, np.nan), np.full((outputs, outputs), np.nan)
        self.rejections, self._measured, self._excess = np.zeros(shape, int), np.zeros(shape, int), np.ones(shape)
        self.failures: Any = np.zeros(shape[:-1], int)
        self.troubles = Troubles(model)

    covariance = property(
        lambda self: np.broadcast_to(self._P, (*self.estimate.shape[:-1], *self._P.shape[-2:])),
        lambda self, value: setattr(self, "_P", np.array(value, dtype=float)),
    )

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None, time_step: float | None = None) -> Array:
        """Take this sample's outputs and inputs, and return the estimate of this sample's state.

        Parameters
        ----------
        y : array or None
            The outputs. One that is NaN is skipped, and None skips them all.
        u : array, optional
            The inputs, if the plant has any.
        time_step : float, optional
            The seconds until the next call, where that is not the sample time; see `predict`.

        Returns
        -------
        array
            The corrected estimate. Afterwards `estimate` and `covariance` are those of the prediction.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.extended_kalman_observer(dk.Plant(A=1, C=1, dt=1), Q=0, R=1, initial_covariance=3)
        >>> observer.start().step([4.0])
        array([3.])
        """
        before = self._memory
        with np.errstate(all="ignore"):
            try:
                sound = self._correct(y, self._inputs(u))
                estimate = self.estimate
                sound = sound & self._predict(self._inputs(u), time_step)
            except Exception:
                self._memory = before
                raise
        self._keep(sound, before)
        return np.where(sound[..., np.newaxis], estimate, before[0])

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        before, needed = self._memory, u is not None or (y is not None and self._model.feeds_through)
        with np.errstate(all="ignore"):
            self._keep(self._correct(y, self._inputs(u) if needed else self._resting_input), before)
        return self.estimate.copy()

    def predict(self, u: ArrayLike | None = None, time_step: float | None = None) -> Array:
        """Take the inputs that act until the next sample, and return the prediction for it.

        Parameters
        ----------
        u : array, optional
            The inputs, if the plant has any.
        time_step : float, optional
            The seconds to predict over, from zero to 100 sample times; by default one. It needs a continuous plant.

        Returns
        -------
        array
            The predicted state.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.extended_kalman_observer(dk.Plant(A=0, B=1, C=1), Q=1, R=1, sample_time=0.1)
        >>> observer.start().predict([2.0], time_step=0.25).round(6)
        array([0.5])
        """
        before = self._memory
        with np.errstate(all="ignore"):
            self._keep(self._predict(self._inputs(u), time_step), before)
        return self.estimate.copy()

    def warnings(self) -> list[str]:
        outputs = self.rejections.shape[-1]
        rejected, measured = (each.reshape(-1, outputs).sum(axis=0) for each in (self.rejections, self._measured))
        return self.troubles.warnings(int(np.sum(self.failures)), rejected, measured)

    def _correct(self, y: ArrayLike | None, u: Array) -> Array:
        """Whether each run is still sound."""
        self.innovation = np.full(self.rejections.shape, np.nan)
        if y is None:
            return np.ones(self.estimate.shape[:-1], bool)
        y, guards = read_signal(y, "y", self.rejections.shape[-1], self.estimate), self._safeguards
        expected, H, R = self._model.observed(self.estimate, u)
        present = np.broadcast_to(~np.isnan(y), self.rejections.shape)
        self.innovation = wrapped(np.broadcast_to(y - expected, present.shape), guards.output_angles)
        if not present.all():  # a sensor that is missing may be undefined here
            H, R = _only(present, H, R)
        self.innovation_covariance = S = H @ self._P @ H.mT + R
        if guards.adaptation:
            self._adapt(present, self.innovation**2 / _diagonal(S))
            self.innovation_covariance = S = H @ self._P @ H.mT + R
        rejected = self.innovation**2 > np.square(guards.gate or np.inf) * _diagonal(S)
        self.rejections, self._measured = self.rejections + rejected, self._measured + present
        if rejected.any():
            H, R = _only(~rejected, H, R)
            S = H @ self._P @ H.mT + R
        self._update(np.where(present & ~rejected, self.innovation, 0.0), H, R, S)
        return self._settled() & (np.isfinite(self.innovation) == present).all(axis=-1)

    def _adapt(self, present: Array, squares: Array) -> None:
        """Where the fading mean passes its threshold, P grows by that ratio, which brings the mean back to it."""
        assert self._safeguards.adaptation is not None
        threshold, fading = self._safeguards.adaptation
        squares = np.minimum(squares, np.square(self._safeguards.gate or np.inf))
        excess = np.where(present, fading * self._excess + (1 - fading) * squares, self._excess)
        factor = np.maximum(excess.max(axis=-1) / threshold, 1)
        self._excess, self._P = excess / factor[..., np.newaxis], self._P * factor[..., np.newaxis, np.newaxis]

    def _update(self, innovation: Array, H: Array, R: Array, S: Array) -> None:
        K_transposed = solved(S, H @ self._P)
        K = transposed(K_transposed)
        self.estimate = self.estimate + (K @ innovation[..., np.newaxis])[..., 0]
        I_KH = np.eye(K.shape[-2]) - K @ H
        self._P = I_KH @ self._P @ transposed(I_KH) + K @ R @ K_transposed

    def _predict(self, u: Array, time_step: float | None) -> Array:
        self.troubles.visit(self.estimate, u)
        self.estimate, self._P = self._model.predicted(self.estimate, self._P, u, time_step)
        return self._settled() & np.isfinite(u).all(axis=-1)

    def _settled(self) -> Array:
        """Tidies the estimate and P, and tells in which runs they are finite."""
        self._P = (self._P + self._P.mT) / 2
        finite = np.isfinite(self.estimate.sum(axis=-1) + self._P.sum(axis=(-1, -2)))
        self.estimate = self._safeguards.on_its_manifold(self._safeguards.within_limits(self.estimate, self._P))
        return finite & np.isfinite(self.estimate.sum(axis=-1))

    @property
    def _memory(self) -> tuple[Array, ...]:
        return self.estimate, self._P, self._excess, self.rejections, self._measured

    @_memory.setter
    def _memory(self, memory: tuple[Array, ...]) -> None:
        self.estimate, self._P, self._excess, self.rejections, self._measured = memory

    def _keep(self, sound: Array, before: tuple[Array, ...]) -> None:
        """Puts back the runs that are not sound."""
        if not sound.all():
            rows, matrices = sound[..., np.newaxis], sound[..., np.newaxis, np.newaxis]
            choices = zip((rows, matrices, rows, rows, rows), self._memory, before, strict=True)
            self._memory = tuple(np.where(*each) for each in choices)
            self.failures, self.innovation = self.failures + ~sound, np.where(rows, self.innovation, np.nan)

    def _inputs(self, u: ArrayLike | None) -> Array:
        return read_inputs(u, len(self._resting_input), self.estimate)


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _only(used: Array, H: Array, R: Array) -> tuple[Array, Array]:
    """An output that is left out sees no state, and has noise that tells nothing of the others'."""
    if used.ndim > 1 and (used == used[0]).all():
        used = used[0]
    both = used[..., np.newaxis] & used[..., np.newaxis, :]
    return np.where(used[..., np.newaxis], H, 0.0), np.where(both, R, np.eye(used.shape[-1]))


def solved(S: Array, right: Array) -> Array:
    """S⁻¹ times a matrix, for a positive definite S. A row that rounding has made redundant is left out.

    The elimination takes all runs at once, which is several times faster than a library's call for each.
    """
    runs, size = np.broadcast_shapes(S.shape[:-2], right.shape[:-2]), S.shape[-1]
    rows = np.empty((size, size + right.shape[-1], *runs))
    whole = np.moveaxis(rows, (0, 1), (-2, -1))
    whole[..., :size], whole[..., size:] = S, right
    least = 1e-15 * rows[range(size), range(size)]
    for j in range(size):
        rows[j, j + 1 :] *= np.where(rows[j, j] <= least[j], 0, 1 / rows[j, j])
        rows[j + 1 :, j + 1 :] -= rows[j + 1 :, j, np.newaxis] * rows[j, j + 1 :]
    for j in range(size - 1, 0, -1):
        rows[:j, size:] -= rows[:j, j, np.newaxis] * rows[j, size:]
    return whole[..., size:].copy()
