"""Tests of a residual for bias and whiteness, from running sums. Missing samples are NaN."""

from dataclasses import dataclass

import numpy as np

from designkit.core.aliases import Array

_LAGS = 20
_FEWEST = 100
LEVEL = 0.01


@dataclass(frozen=True)
class InnovationTests:
    """The p-values are None where there are too few samples, or the residual does not vary.

    Attributes
    ----------
    samples : int
    mean, deviation : float
    bias_p : float or None
        For a mean of zero, allowing for correlation over 20 samples. Below 0.01 the residual counts as biased.
    whiteness_p : float or None
        Of the Ljung-Box test on 20 lags. Below 0.01 it counts as not white.
    nis : float or None
        For an extended Kalman filter, the mean of each squared innovation over its variance, which should be 1.
    rejected : int
        How many measurements that filter's gate rejected. The other figures leave them out.
    """

    samples: int
    mean: float
    deviation: float
    bias_p: float | None
    whiteness_p: float | None
    nis: float | None = None
    rejected: int = 0


class RunningTests:
    def __init__(self) -> None:
        self._tail: Array = np.full(_LAGS, np.nan)
        self._offset: float | None = None  # taken off first, so that a large mean does not cancel the variance
        self._sums = np.zeros((_LAGS + 1, 3))  # at each lag: the pairs, their sum, and the sum of their products

    def add(self, residuals: Array) -> None:
        if self._offset is None and np.isfinite(residuals).any():
            self._offset = float(residuals[np.isfinite(residuals)][0])
        joined = np.concatenate([self._tail, residuals - (self._offset or 0)])
        known = np.isfinite(joined)
        values, present = np.where(known, joined, 0.0), known.astype(float)

        def by_lag(early: Array, late: Array) -> Array:
            return np.correlate(early, late[_LAGS:])[::-1]

        if len(residuals):
            totals = by_lag(values, present) + by_lag(present, values)
            self._sums += np.column_stack([by_lag(present, present), totals, by_lag(values, values)])
        self._tail = joined[-_LAGS:]

    def result(self) -> InnovationTests:
        from scipy.special import chdtrc, ndtr

        pairs, totals, products = self._sums.T
        count, shift = int(pairs[0]), totals[0] / (2 * max(pairs[0], 1))
        covariances = (products - shift * totals + pairs * shift**2) / np.maximum(pairs, 1)
        mean, deviation = float(shift + (self._offset or 0)), float(np.sqrt(max(covariances[0], 0)))
        if count < _FEWEST or not 0 < deviation < np.inf or not pairs[1:].any():
            return InnovationTests(count, mean, deviation, None, None)
        correlations = covariances[1:] / covariances[0]
        inflation = 1 + 2 * np.sum((1 - np.arange(1, _LAGS + 1) / (_LAGS + 1)) * correlations * pairs[1:] / count)
        score = abs(mean) / (deviation * np.sqrt(max(inflation, 1 / (_LAGS + 1)) / count))
        statistic = (count + 2) / count * np.sum(pairs[1:] * correlations**2)
        whiteness = chdtrc(np.count_nonzero(pairs[1:]), statistic)
        return InnovationTests(count, mean, deviation, float(2 * ndtr(-score)), float(whiteness))
