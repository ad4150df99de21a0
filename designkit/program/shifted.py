"""An estimator of deviations, made to take the signals as they come and to follow the operating point's drift."""

from functools import partial
from typing import Any, cast

from numpy.typing import ArrayLike

from designkit.core.aliases import Array
from designkit.model.offsets import Offsets
from designkit.program.estimator import Estimator, Start, Track, read_rows
from designkit.program.runner import LinearRunner, read_signal


def shifted(start: Start, offsets: Offsets | None) -> Start:
    return start if offsets is None else partial(Shifted, start, offsets)


class Shifted(Estimator):
    def __init__(self, start: Start, offsets: Offsets, estimate: Any) -> None:
        self._offsets, self._inner = offsets, start(_less(estimate, "estimate", offsets.state))

    estimate = property(
        lambda self: self._inner.estimate + self._offsets.state,
        lambda self, value: setattr(self._inner, "estimate", _less(value, "estimate", self._offsets.state)),
    )
    innovation = property(lambda self: self._inner.innovation)
    covariance = property(lambda self: self._inner.covariance)
    updates = property(lambda self: self._inner.updates)
    cap_hits = property(lambda self: self._inner.cap_hits)

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        estimate = self._inner.step(_less(y, "y", self._offsets.output), _less(u, "u", self._offsets.input))
        self._drift()
        return estimate + self._offsets.state

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Track:
        y, u = read_rows(y, u)
        return self.run_pushed(y, u, self.pushes(u)) if self.takes(y, u) else super().run(y, u)

    def takes(self, y: Array, u: Array) -> bool:
        """This and the next two are as in `LinearRunner`."""
        return isinstance(self._inner, LinearRunner) and self._inner.takes(y, u)

    def pushes(self, u: Array) -> Array:
        return cast(LinearRunner, self._inner).pushes(u - self._offsets.input) + self._offsets.drift

    def run_pushed(self, y: Array, u: Array, pushes: Array) -> Track:
        offsets = self._offsets
        track = cast(LinearRunner, self._inner).run_pushed(y - offsets.output, u - offsets.input, pushes)
        return track._replace(estimates=track.estimates + offsets.state)

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        self._inner.correct(_less(y, "y", self._offsets.output), _less(u, "u", self._offsets.input))
        return self.estimate

    def predict(self, u: ArrayLike | None = None) -> Array:
        self._inner.predict(_less(u, "u", self._offsets.input))
        self._drift()
        return self.estimate

    def _drift(self) -> None:
        self._inner.estimate = self._inner.estimate + self._offsets.drift

    def restart_period(self) -> None:
        self._inner.restart_period()

    def warnings(self) -> list[str]:
        return self._inner.warnings()


def _less(value: Any, key: str, zero: Array) -> Any:
    return None if value is None else read_signal(value, key, len(zero), 0) - zero
