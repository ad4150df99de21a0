"""Input and output delays of a sampled or discrete plant, with no added state to observe.

With the longest output delay τ, the measurements tell of x(t - τ). The observer estimates that, from inputs that are
late by τ more than their own delay, so its gain and its proofs are those of the plant without delays. The present
state follows from the model and the inputs since then.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, under
from designkit.core.findings import Step, Table
from designkit.core.formatting import text
from designkit.io.parsing.per_signal import per_signal
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.model.offsets import offsets_of, written_offsets
from designkit.model.plant_data import PlantData
from designkit.model.sampling import DesignModel, hold

MOST_SAMPLES = 1000


class Delays(NamedTuple):
    """In samples, as an estimator of the state at the time of the slowest output's measurement meets them."""

    total: list[Fraction]  # each input's own delay, and that output's
    late: Fraction  # that output's
    waits: list[int]  # for each output, how long it waits for that one

    @property
    def acting(self) -> list[int]:
        """For each input, how far back the one lies that acts at the end of a sample."""
        return list(map(math.floor, self.total))

    @property
    def measured(self) -> list[int]:
        """The same for the one that acts at its start, when the outputs are read."""
        return list(map(math.ceil, self.total))


class DelayLine(NamedTuple):
    """`past` holds the earlier inputs, the latest first. Indices count samples back, from the present one as 0."""

    acting: list[int]  # for each input, the one that acts at the end of a sample
    measured: list[int]  # the one that acts at its start, when the outputs are read
    early: Array  # the effect on the state of the part of a sample before the change
    waits: list[int]  # for each output, how long it waits for the slowest
    rest: Array  # the inputs before the start
    forward: Array | None  # present = forward [x; past; 1], where the outputs are delayed


def read_delays(value: Any, key: str, names: Sequence[str], reader: Reader) -> tuple[sp.Expr, ...]:
    with under(key):
        if value is not None and not names:
            raise InputError("the plant has no inputs.")
        delays = tuple(map(reader.real, per_signal(0 if value is None else value, names, reader, default=0)))
        if any(reader.at_values(each).is_negative for each in delays):
            raise InputError("a delay cannot be negative.")
    return delays


def in_samples(model: DesignModel) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Each input's delay and each output's. Raises DesignError where values are missing."""
    plant = model.plant
    if missing := plant.parameters.missing([*plant.input_delay, *plant.output_delay, model.period]):
        raise DesignError(f"The delays need values for {text.named(missing)}.")
    inputs, outputs = (
        [plant.parameters.substitute(each / model.period) for each in delays]
        for delays in (plant.input_delay, plant.output_delay)
    )
    if min([*inputs, *outputs]) < 0:
        raise InputError("a delay cannot be negative.")
    return inputs, outputs


def check_delays(model: DesignModel, every: int) -> None:
    if not model.discrete:
        raise InputError(
            "is missing. A plant with delays needs a discrete observer, so set a sample time.", "sample_time"
        )
    with contextlib.suppress(DesignError):
        inputs, outputs = in_samples(model)
        if (longest := max(inputs, default=0) + max(outputs)) > MOST_SAMPLES:
            raise InputError(
                f"makes the plant's delay {float(longest):.4g} samples long; the limit is {MOST_SAMPLES}.",
                "sample_time",
            )
        if not model.sampled and not all(each.is_Integer for each in (*inputs, *outputs)):
            raise InputError("the delays of a discrete plant must be whole multiples of `dt`.")
        if not all((max(outputs) - each).is_Integer for each in outputs) or (every > 1 and len(set(outputs)) > 1):
            raise InputError(
                "the outputs' delays may differ only by whole samples, and with two rates not at all.", "sample_time"
            )


def as_fraction(number: sp.Expr) -> Fraction:
    return Fraction(number.p, number.q) if number.is_Rational else Fraction(float(number))


def delays_of(model: DesignModel) -> Delays:
    inputs, outputs = in_samples(model)
    late = max(outputs)
    return Delays(
        [as_fraction(delay + late) for delay in inputs], as_fraction(late), [int(late - delay) for delay in outputs]
    )


def delay_line(model: DesignModel) -> DelayLine:
    (inputs, outputs), plant = in_samples(model), model.plant
    order, late, offsets = plant.order, max(outputs), offsets_of(model)
    x0, u0 = offsets[:2] if offsets else (np.zeros(order), np.zeros(len(inputs)))
    total, held = [each + late for each in inputs], functools.cache(partial(_held, model))
    acting, measured = [int(sp.floor(each)) for each in total], [int(sp.ceiling(each)) for each in total]
    early = np.zeros((order, len(inputs)))
    for j, (delay, whole) in enumerate(zip(total, acting, strict=True)):
        early[:, j] = (held(sp.S.One) - held(1 - delay + whole))[:, order + j]
    forward = None
    if late:
        weights = np.zeros((order, max(measured, default=0), len(inputs)))
        for i, j in np.ndindex(weights.shape[1:]):
            newer, older = (min(max(back - inputs[j], sp.S.Zero), late) for back in (i, i + 1))
            weights[:, i, j] = (held(older) - held(newer))[:, order + j]
        constant = x0 - held(late)[:, :order] @ x0 - weights.sum(axis=1) @ u0 + held(late)[:, -1]
        forward = np.column_stack([held(late)[:, :order], weights.reshape(order, -1), constant])
    return DelayLine(acting, measured, early, [int(late - each) for each in outputs], u0, forward)


def delay_warnings(model: DesignModel) -> list[str]:
    with contextlib.suppress(DesignError):
        if any(model.plant.output_delay) and not model.missing(*model.plant.system.A.flat):
            samples = float(max(in_samples(model)[1]))
            radius = np.abs(np.linalg.eigvals(balls.to_floats(model.numbers().A))).max()
            if (decades := samples * np.log10(max(radius, 1))) > 2:
                return [
                    "The plant is unstable, so predicting across the outputs' delay multiplies noise and errors "
                    "by about "
                    f"1e{decades:.0f}."
                ]
    return []


def _held(model: DesignModel, samples: sp.Expr) -> Array:
    """[Φ Γ drift] over so many samples."""
    plant = model.plant
    written = np.column_stack([plant.system.A, plant.system.B, written_offsets(plant).drift])

    def exactly() -> Array:
        top = balls.evaluate_array(written, model.point)
        if model.sampled:
            return hold(top, balls.evaluate(samples * model.period, model.point))
        whole = np.vstack([top, linear.identity(top.shape[1])[len(top) :]])
        return (linear.power(whole, int(samples)) if samples else linear.identity(len(whole)))[: len(top)]

    return balls.rounded(exactly)


def delay_steps(plant: PlantData) -> list[Step]:
    signals = [*zip(plant.inputs, plant.input_delay, strict=True), *zip(plant.outputs, plant.output_delay, strict=True)]
    rows = [
        (f"`{name}`", text.formula(delay) if delay.free_symbols else f"{float(delay):g}")
        for name, delay in signals
        if delay != 0
    ]
    sentence = (
        "The matrices leave the delays out, since they do not change the gain. The running observer remembers past "
        "inputs, and applies each for the part of a sample in which it acts. With delayed outputs it estimates the "
        "state at the time of the measurement, and predicts the present one from that."
    )
    return [Step("Delays", sentence, table=Table(("Signal", "Delay (s)"), rows))] if rows else []
