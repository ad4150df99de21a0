"""Reads the arguments that most design methods share."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from designkit.core.aliases import Array, Count
from designkit.core.errors import InputError, respelled, under
from designkit.core.formatting import text
from designkit.design.pole_patterns import Roots
from designkit.design.poles import Request, read_request
from designkit.io.parsing.per_signal import read_count
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls
from designkit.model.delays import check_delays
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel, read_sample_time
from designkit.model.unheard import (
    refuse_faults_in_equations,
    refuse_noise_in_outputs,
    refuse_noise_that_a_filter_would_misjudge,
)


def at_most_one(options: Mapping[str, Any]) -> None:
    if len(given := [key for key, value in options.items() if value is not None]) > 1:
        raise InputError(f"cannot be combined with `{given[0]}`; give one of them.", given[1])


class PoleSource(Protocol):
    """A controller, whose poles an observer's may follow."""

    def s_poles(self, reader: Reader) -> list[Roots]: ...
    def built_into_poles(self) -> tuple[str, ...]: ...


class Setting:
    """Reads a design's arguments beside its plant. They may bring parameters of their own, such as a pole's."""

    def __init__(
        self, plant: Plant, sample_time: Any, measure_every: Count = 1, singular: bool = False, linear: bool = True
    ) -> None:
        if not isinstance(plant, Plant):
            raise InputError(f"expected a Plant, not a {type(plant).__name__}.", "plant")
        if linear:
            with under("plant"):
                plant.require_linear_model()
        (refuse_noise_in_outputs if linear else refuse_noise_that_a_filter_would_misjudge)(plant)
        refuse_faults_in_equations(plant)
        self.plant = plant if singular else plant.require_ordinary("method")
        self.reader = plant.reader()
        self.sample_time = read_sample_time(sample_time, plant, self.reader)
        self.every = read_count(measure_every, "measure_every", 1, 1000)

    def request(self, poles: Any, z_poles: Any, tolerance: Any, controller: PoleSource | None = None) -> Request:
        """The wanted poles, which in z are those of the whole period between measurements."""
        sample_time, dt = (None if each is None else each * self.every for each in (self.sample_time, self.plant.dt))
        source = partial(controller.s_poles, self.reader) if controller else None
        request = read_request(poles, z_poles, tolerance, self.reader, sample_time, dt, source)
        follows = isinstance(poles, Mapping) and "controller_multiple" in respelled(poles, ["controller_multiple"])
        return replace(request, built_in=controller.built_into_poles()) if controller and follows else request

    def close(self) -> tuple[Plant, DesignModel]:
        """The plant with every parameter that was read, and the model to design on."""
        plant, parameters = self.plant, self.reader.parameters
        plant = plant if parameters == plant.parameters else plant.changed(parameters=parameters)
        model = DesignModel(plant, self.sample_time)
        if plant.delayed:
            check_delays(model, self.every)
        return plant, model


def known_floats(expressions: Array, key: str, reader: Reader) -> Array:
    if missing := reader.parameters.missing(expressions.flat):
        raise InputError(f"needs values for {text.named(missing)}.", key)
    return balls.floats_at(expressions, reader.parameters.given)


def read_number(value: Any, key: str, reader: Reader) -> float:
    with under(key):
        return float(known_floats(np.array([reader.real(value)], dtype=object), "", reader)[0])
