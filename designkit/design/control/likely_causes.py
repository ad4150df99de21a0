"""Why a stable design has poor margins, peaks or amplifies noise: the usual reasons, tried in turn."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.design.control.compensator import Compensator
from designkit.design.control.controller import Controller
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls
from designkit.math.numeric.frequency import Realization
from designkit.model.sampling import DesignModel

_MUCH_FASTER = 10
_SOUND_SENSITIVITY = 2.5


def likely_cause(observer: Observer, loop: Compensator | None, observer_is_poor: bool) -> str:
    """With its remedy. Give the `loop` where that is poor."""
    designs: dict[str, Observer | Controller] = {"observer": observer} | (
        {"controller": loop.controller} if loop else {}
    )
    if cause := _slowed_mode(designs) or (loop and _zero_in_the_way(loop)) or _outrun_by_the_plant(designs):
        return cause
    if loop is None or observer_is_poor:
        return (
            "the gain moves modes that the sensors barely tell apart, or moves them far. Ask for poles nearer to the "
            "plant's own, or add a sensor."
        )
    if _feedback_alone_is_sound(loop):
        return (
            "the state feedback has sound margins, which the observer loses. Make the observer faster, as with process "
            "noise at the plant's inputs (loop transfer recovery), or add a sensor."
        )
    return "the state feedback is fragile even without the observer. Move its poles less, or design it by LQR."


def _in_s(poles: Array, model: DesignModel, every: int = 1) -> Array:
    """In 1/s, or per sample where the period has no value."""
    if not model.discrete:
        return poles
    return np.log(np.where(np.abs(poles) < 1e-16, 1e-16, poles).astype(complex)) / ((model.seconds or 1) * every)


def _speed(design: Observer | Controller) -> float:
    return float(np.abs(_in_s(design.poles, design.model, design.structure.every)).max())


def _modes(design: Observer | Controller) -> list[tuple[complex, str]]:
    """The plant's, each in s, and in words with the state that takes most part in it."""
    model = DesignModel(design.plant, None)
    if design.plant.descriptor is not None:
        return []
    values, left, right = scipy.linalg.eig(model.floats.A, left=True)
    states = [design.plant.states[index] for index in np.abs(left * right).argmax(axis=0)]
    return [
        (complex(s), f"mode at {text.location(complex(value), model.discrete)} (mostly `{state}`)")
        for s, value, state in zip(_in_s(values, model), values, states, strict=True)
    ]


def _slowed_mode(designs: dict[str, Observer | Controller]) -> str:
    observer = designs["observer"]
    s, words = min(_modes(observer), key=lambda mode: mode[0].real, default=(0j, ""))
    slower = [f"the {name}" for name, each in designs.items() if -s.real > _MUCH_FASTER * _speed(each)]
    if not slower:
        return ""
    gone = observer.model.seconds and s.real * observer.model.seconds < -5
    return (
        f"{text.listed(slower)} slow{'s' if len(slower) == 1 else ''} down the plant's {words}, which "
        f"{'has died within a sample' if gone else 'is far faster than any of the new poles'}. Leave that mode where "
        "it is, with `keep_modes`, or take it out of the model."
    )


def _outrun_by_the_plant(designs: dict[str, Observer | Controller]) -> str:
    s, words = max(_modes(designs["observer"]), key=lambda mode: mode[0].real, default=(0j, ""))
    slower = [f"the {name}'s" for name, each in designs.items() if s.real > 1.5 * _speed(each)]
    return f"{text.listed(slower)} poles are slower than the unstable {words}. Make them faster." if slower else ""


def _zero_in_the_way(loop: Compensator) -> str:
    """A zero that does not decay, and that the loop's poles try to outrun."""
    (A, B, C, D), model = loop.open_loop.plant, loop.controller.model
    if D.shape[0] != D.shape[1]:
        return ""
    zeros = scipy.linalg.eigvals(np.block([[A, B], [C, D]]), scipy.linalg.block_diag(np.eye(len(A)), 0 * D))
    zeros, speed = zeros[np.isfinite(zeros)], max(_speed(loop.linear.observer), _speed(loop.controller))
    found = [(abs(s), zero) for zero, s in zip(zeros, _in_s(zeros, model), strict=True) if s.real > 1e-6 * speed]
    size, zero = min(found, key=lambda each: each[0], default=(np.inf, 0))
    if size > speed:
        return ""
    return (
        f"the plant has a non-minimum-phase zero at {text.location(complex(zero), model.discrete)}, which limits how "
        "fast any loop can be. Keep the poles slower than that, or measure another signal."
    )


def _feedback_alone_is_sound(loop: Compensator) -> bool:
    A, B, K = balls.rounded_each(loop.controller.state_feedback)
    law = Realization(np.zeros((0, 0)), np.zeros((0, len(A))), np.zeros((len(K), 0)), K)
    alone = replace(loop.open_loop, plant=Realization(A, B, np.eye(len(A)), 0 * B), compensator=law)
    return all(alone.margins(index).peak_sensitivity < _SOUND_SENSITIVITY for index in range(len(K)))
