"""Designs as python-control systems. Signals that belong together have the same name, for `control.interconnect`."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.model.foreign import control_signals
from designkit.model.plant import Plant
from designkit.program.estimator import Estimator, Start


def suffixed(names: Iterable[str], suffix: str) -> list[str]:
    """`x_hat`; and `x_hat[0]`, as python-control takes a closing index for that of a vector."""
    return [re.sub(r"(\[\d+\])?$", rf"_{suffix}\1", name, count=1) for name in names]


def stepped_system(start: Start, every: int, period: float | None, plant: Plant, estimates: Sequence[str]) -> Any:
    """An observer with a nonlinear part or two rates. Its state is the prediction, and it measures at time zero."""
    import control

    if period is None:
        raise DesignError("The sample time needs a value.")
    driving, inputs = len(plant.inputs), [*plant.inputs, *plant.outputs]

    def corrected(time: float, prediction: Array, signals: Array) -> Estimator:
        runner = start(prediction)
        runner.correct(None if round(time / period) % every else signals[driving:], signals[:driving])
        return runner

    return control.nlsys(
        lambda time, state, signals, _: corrected(time, state, signals).predict(signals[:driving]),
        lambda time, state, signals, _: corrected(time, state, signals).estimate,
        dt=period,
        **control_signals(inputs, suffixed(estimates, "hat"), suffixed(estimates, "predicted")),
    )
