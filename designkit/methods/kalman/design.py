"""The steady-state Kalman filter."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from designkit.core.aliases import Array, Count, FormName, MatrixLike, ModelKind, ScalarLike
from designkit.core.errors import InputError
from designkit.design.base import Record
from designkit.design.forms import Current, ObserverForm, full_order_form
from designkit.design.method import method
from designkit.design.nonlinear_observer import observer_on, plant_for
from designkit.design.observer import Observer
from designkit.design.outcome import Outcome
from designkit.design.setting import Setting, at_most_one
from designkit.methods.kalman.working import explain_unexcited, kalman_steps, noise_reading
from designkit.model.linear_system import LinearSystem
from designkit.model.plant import Plant
from designkit.synthesis.optimal import Optimal
from designkit.synthesis.spectral.optimal_formula import with_closed_form
from designkit.synthesis.weights import Weights, read_weights


@method("kalman", "Steady-state Kalman filter")
def kalman_observer(
    plant: Plant,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    *,
    Q_density: MatrixLike | None = None,
    R_density: MatrixLike | None = None,
    N: MatrixLike | None = None,
    sample_time: ScalarLike | None = None,
    form: FormName | None = None,
    measure_every: Count = 1,
    model: ModelKind = "linear",
) -> Observer:
    """Design a steady-state Kalman filter, the linear observer with the least error variance.

    The model is x' = A x + B u + G w and y = C x + D u + v, where the process noise w and the sensor noise v are white.
    The gain comes from the solution P of the algebraic Riccati equation. So do the gains of both discrete forms, and A
    may therefore be singular. With one or two states, the plant and the noise may hold symbols, and the gain is then a
    formula.

    Parameters
    ----------
    plant : Plant
        The model of the system. If it has no G, the process noise acts on every state.
    Q : matrix or number
        The covariance of the process noise, which enters through G, or acts on every state if there is no G. It is a
        spectral density in continuous time. In discrete time it is per sample, and a sampled plant holds the noise like
        an input. A number means that multiple of the identity.
    R : matrix or number
        The covariance of the sensor noise. In continuous time it is a spectral density, and must be positive definite.
        In discrete time it is per sample, and may be singular. A number means that multiple of the identity.
    Q_density : matrix or number, optional
        In place of Q, the spectral density of continuous process noise. A sampled design integrates it over a sample.
    R_density : matrix or number, optional
        In place of R, the spectral density of the sensor noise. A discrete design divides it by the time between
        measurements.
    N : matrix, optional
        The cross covariance E[w vᵀ] of the process noise w and the sensor noise v. It is zero by default, and needs a
        measurement at every sample.
    sample_time : number or expression, optional
        The period in seconds of a discrete observer for a continuous plant, which is sampled with a zero-order hold.
    form : {"predictor", "current", "continuous"}, optional
        The form of the observer. A discrete one is by default a predictor, whose estimate uses the measurements up to
        the previous sample; the current form also uses the present one. A continuous observer has only the continuous
        form.
    model : {"linear", "nonlinear"}
        Predict with the plant's linearisation, or with its equations. The gain is the same, and with the equations
        every signal is in its physical value.
    measure_every : int, optional
        The number of samples from one measurement to the next; 1 by default. Above 1, the observer predicts at every
        sample and takes the current form, and its poles in z are those of the whole period.

    Returns
    -------
    Observer
        The design. A plant that breaks an assumption raises nothing: the design's `verify` says what is wrong.

    Raises
    ------
    InputError
        If an argument is malformed, or Q, R and N are not valid covariances.

    References
    ----------
    - R. E. Kalman, "A new approach to linear filtering and prediction problems", Journal of Basic Engineering 82(1),
      35-45, 1960.
    - R. E. Kalman and R. S. Bucy, "New results in linear filtering and prediction theory", Journal of Basic Engineering
      83(1), 95-108, 1961.

    Examples
    --------
    >>> import designkit as dk
    >>> observer = dk.kalman_observer(dk.Plant(A=-1, C=1), Q=3, R=1)
    >>> observer.gain_value.round(6).tolist(), observer.verify().passed
    ([[1.0]], True)
    >>> list(dk.kalman_observer(dk.Plant(A="a", C=1), Q="q", R=1).gain)
    [a + sqrt(a**2 + q)]
    """
    setting = Setting(plant_for(model, plant), sample_time, measure_every)
    weights = _read_noise(setting, {"Q": Q, "R": R, "N": N, "Q_density": Q_density, "R_density": R_density})
    if weights.correlated and setting.every > 1:
        raise InputError("a cross covariance needs a measurement at every sample.", "N")
    recurrence = full_order_form(*setting.close(), form, setting.every)
    reading = noise_reading(recurrence, Q_density is not None, R_density is not None)

    def solve(record: Record) -> Outcome:
        return replace(_solve(recurrence, weights, record), noise_reading=reading, sensor_noise=weights.R)

    return observer_on(model, recurrence, solve)


def _read_noise(setting: Setting, given: Mapping[str, Any]) -> Weights:
    plant, period = setting.plant, setting.sample_time or setting.plant.dt
    keys = {letter: letter if given[f"{letter}_density"] is None else f"{letter}_density" for letter in "QR"}
    for letter in "QR":
        at_most_one({key: given[key] for key in (letter, f"{letter}_density")})
    if plant.discrete and keys["Q"] != "Q":
        raise InputError("needs a continuous plant to integrate the noise over. Give `Q`, per sample.", keys["Q"])
    if period is not None and given["N"] is not None and set(keys.values()) != {"Q", "R"}:
        raise InputError("is a covariance per sample, so it goes with `Q` and `R`, and not with densities.", "N")
    try:
        sizes = plant.system.G.shape[1] or plant.order, len(plant.outputs)
        weights = read_weights(
            setting.reader, given[keys["Q"]], given[keys["R"]], given["N"], sizes, period is not None
        )
    except InputError as error:
        raise InputError(error.cause, keys.get(error.key, error.key)) from None
    if period is None:
        return weights
    return replace(
        weights, R=weights.R if keys["R"] == "R" else weights.R / (period * setting.every), density=keys["Q"] != "Q"
    )


def _solve(form: ObserverForm, weights: Weights, record: Record) -> Outcome:
    problem = Optimal(form, weights, lambda system: (system.A, system.C), _inlet, record)
    outcome, solution = problem.solve(
        "noise_excites_boundary_modes", explain_unexcited, partial(kalman_steps, form, weights)
    )
    if solution is None:
        return with_closed_form(problem, outcome)
    matrices, current = {"P": solution.P}, isinstance(form, Current)
    if form.model.discrete:
        matrices |= {"L_predictor": solution.gain, "L_current": solution.current_gain}
    if current and weights.correlated:
        matrices["M"] = solution.lookahead
        form = Current(form.plant, form.model, solution.lookahead)
    value = solution.current_gain if current else solution.gain
    return with_closed_form(problem, replace(outcome, value=value, matrices=matrices, form=form))


def _inlet(system: LinearSystem) -> Array | None:
    return system.G if system.G.size else None
