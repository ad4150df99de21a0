"""A Kalman filter's correction, one output at a time, by Bierman's update of the factors."""

import numpy as np

from designkit.core.aliases import Array
from designkit.program.equations import Point
from designkit.program.estimators.kalman.factors import fail_unless, set_variance
from designkit.program.estimators.kalman.model import LARGEST_UNROLLED, FilterModel
from designkit.program.graph.code import Buffer, Code, named
from designkit.program.graph.functions import divide, is_finite, is_nan, negation, select
from designkit.program.graph.nodes import Value, is_number, is_zero
from designkit.program.program import Reading, time_of
from designkit.program.safeguards import Adaptation, Safeguards
from designkit.program.status import Status, flag
from designkit.program.sums import add_to_estimate

_MOST_UNROLLED = 1500  # outputs times states squared
_LATEST = ("innovation", "innovation_variance", "sequential_innovation", "sequential_variance")


def no_correction(code: Code) -> None:
    for name in _LATEST:
        if name in code:
            code[name].fill(np.nan)


class Correction:
    """Small filters are written out without their zeros. Large ones take loops, from the same lines."""

    def __init__(self, code: Code, model: FilterModel, safeguards: Safeguards, reading: Reading, u: Array) -> None:
        self._code = code
        self._order = model.order
        self._outputs = outputs = len(reading.y)
        self._unrolled = model.order <= LARGEST_UNROLLED and outputs * model.order**2 <= _MOST_UNROLLED
        self._gate = code.constant("squared_gate", np.square(safeguards.gate)) if safeguards.gate else None
        self._adaptation = safeguards.adaptation
        expected, H, R = _observed(code, model, Point(code["estimate"].values(), u, time_of(code)))
        self._correlated = not all(is_zero(R[i, j]) for i, j in np.ndindex(R.shape) if i != j)
        self._varies = not all(map(is_number, R.flat))
        self._H = code.local("H", H) if self._correlated or self._unrolled else code.array("H", H)
        self._R = code.local("R", R if self._correlated else np.diag(R))
        self._innovation = code.local("innovation", named("innovation", reading.innovation(code, expected)))
        self._used = code.scratch("used", outputs, kind="bool")
        self._used.assign([negation(is_nan(y)) for y in reading.y])
        self._spread = code.scratch("spread", outputs)

    def _each(self, name: str, stop: Value, start: Value = 0) -> Value:
        return self._code.loop(name, stop, start, unrolled=self._unrolled)

    def _noise(self, k: Value) -> Value:
        return self._R[k, k] if self._correlated else self._R[k]

    def write(self) -> None:
        code = self._code
        no_correction(code)
        code.comment("The variance of each expected output, H P H'.")
        for k in self._each("k", self._outputs):
            self._spread[k] = self._weighted(*[self._projected(k)] * 2)
        if self._adaptation:
            self._adapt(self._adaptation)
        if "prior_D" in code:  # for a smoother
            code.copy(code["prior_Ut"], code["Ut"])
            code.copy(code["prior_D"], code["D"])
        if "innovation_covariance" in code:
            self._probe_covariance()
        for k in self._each("k", self._outputs):
            self._judge(k)
        change = code.local("change", np.zeros(self._order))
        code.comment("Bierman's update with each output that is there. `change` sums the corrections.")
        for k in self._each("k", self._outputs):
            with code.when(self._used[k]):
                if self._correlated:
                    self._decorrelate(k)
                self._measure(k, change)
        if "correction" in code:
            code["correction"].assign(change.values())
        add_to_estimate(code, change.values())

    def _projected(self, k: Value) -> Buffer:
        """f = Uᵀ h, for row k of H."""
        code, H = self._code, self._H
        f = code.scratch("f", self._order)
        for j in self._each("j", self._order):
            f[j] = H[k, j]
            for i in self._each("i", j):
                if not is_zero(slope := H[k, i]):
                    f[j] += code["Ut"][j, i] * slope
        return f

    def _weighted(self, left: Buffer, right: Buffer) -> Value:
        total = self._code.scratch("total")
        total[()] = 0
        for j in self._each("j", self._order):
            total[()] += self._code["D"][j] * left[j] * right[j]
        return total[()]

    def _probe_covariance(self) -> None:
        S = self._code["innovation_covariance"]
        for k in self._each("k", self._outputs):
            S[k, k] = select(self._used[k], self._spread[k] + self._noise(k), 1.0)
            own = self._projected(k)
            for other in self._each("other", k):
                shared = self._weighted(own, self._projected(other)) + (self._R[k, other] if self._correlated else 0.0)
                S[k, other] = S[other, k] = select(self._used[k] & self._used[other], shared, 0.0)

    def _adapt(self, adaptation: Adaptation) -> None:
        code, excess = self._code, self._code["excess"]
        code.comment("Where a fading mean of the squared innovations passes its threshold, P grows by that ratio.")
        factor = code.scratch("factor")
        factor[()] = 1
        for k in self._each("k", self._outputs):
            with code.when(self._used[k]):
                square = self._innovation[k] * self._innovation[k] / (self._spread[k] + self._noise(k))
                square = select(square > self._gate[k], self._gate[k], square) if self._gate else square
                excess[k] += (1 - adaptation.fading) * (square - excess[k])
                ratio = excess[k] / adaptation.threshold
                factor[()] = select(ratio > factor[()], ratio, factor[()])
        for j in self._each("j", self._order):
            code["D"][j] *= factor[()]
        for k in self._each("k", self._outputs):
            excess[k] /= factor[()]
            self._spread[k] *= factor[()]

    def _judge(self, k: Value) -> None:
        """Keep the innovation of an output that is there, and leave the output out if the gate rejects it."""
        code, is_there = self._code, self._used[k]
        flag(code, Status.OUTPUT_MISSING, negation(is_there))
        innovation, variance = self._innovation[k], self._spread[k] + self._noise(k)
        with code.when(is_there):
            fail_unless(code, is_finite(innovation + variance) & (self._noise(k) > 0 if self._varies else True))
            code["innovation"][k] = innovation
            code["innovation_variance"][k] = variance
            if "measured" in code:
                code["measured"][k] += 1
        if self._gate and not (is_number(self._gate[k]) and np.isinf(self._gate[k])):
            with code.when(is_there & (innovation * innovation > self._gate[k] * variance)):
                self._used[k] = False
                code["rejections"][k] += 1
                flag(code, Status.OUTPUT_REJECTED)

    def _decorrelate(self, k: Value) -> None:
        self._code.comment("Take this output's noise out of the later ones.")
        H, R = self._H, self._R
        for later in self._each("later", self._outputs, k + 1):
            share = named("share", divide(R[later, k], R[k, k]))
            self._innovation[later] -= share * self._innovation[k]
            for i in self._each("i", self._order):
                H[later, i] -= share * H[k, i]
            for i in self._each("i", self._outputs, k + 1):
                R[later, i] -= share * R[k, i]

    def _measure(self, k: Value, change: Buffer) -> None:
        code, Ut, D = self._code, self._code["Ut"], self._code["D"]
        f = self._projected(k)
        gain = code.scratch("gain", self._order)
        innovation, variance, inverse = (code.scratch(name) for name in ("residual", "variance", "inverse"))
        innovation[()] = self._innovation[k]
        variance[()] = self._noise(k)
        inverse[()] = divide(1.0, variance[()])
        for j in self._each("j", self._order):
            innovation[()] -= self._H[k, j] * change[j]
            weighted, step, before = D[j] * f[j], f[j] * inverse[()], variance[()]
            if not is_zero(weighted):
                variance[()] += weighted * f[j]
                inverse[()] = named("inverse", divide(1.0, variance[()]))
                set_variance(code, j, D[j] * (before * inverse[()]), -weighted * (weighted * inverse[()]))
                for i in self._each("i", j):
                    entry = Ut[j, i]
                    Ut[j, i] = entry - step * gain[i]
                    gain[i] += weighted * entry
            gain[j] = weighted
        if "sequential_variance" in code:
            code["sequential_innovation"][k] = innovation[()]
            code["sequential_variance"][k] = variance[()]
        scaled = named("scaled", select(is_finite(variance[()]), innovation[()] * inverse[()], np.nan))
        for i in self._each("i", self._order):
            change[i] += gain[i] * scaled


def _observed(code: Code, model: FilterModel, at: Point) -> tuple[Array, Array, Array]:
    """The expected outputs, their Jacobian H, and the covariance of all the noise that reaches them."""
    expected, H, by_input, by_noise = model.dynamics.linearised_outputs(code, at, model.has_noisy_inputs)
    R = model.noise(code, "R", at).astype(object)
    inlets = by_noise.shape[1]
    for slopes, covariance in ((by_input, "input_noise"), (by_noise, "Q")):
        if not all(map(is_zero, slopes.flat)):
            noise = model.noise(code, covariance, at)
            noise = noise[:inlets, :inlets] if covariance == "Q" else noise
            R = R + code.product(code.product(slopes, noise), slopes.T)
    return expected, H, R
