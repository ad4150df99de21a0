"""State feedback by pole placement, from a given gain, or by LQR."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from designkit.core.aliases import Algorithm, Count, MatrixLike, PolesLike, RegionLike, ScalarLike
from designkit.core.errors import InputError
from designkit.design.base import Record
from designkit.design.control.controller import Controller, Feedback
from designkit.design.control.goals import Goals, ReferencesLike, read_goals
from designkit.design.method import method
from designkit.design.outcome import Outcome
from designkit.design.poles import DEFAULT_TOLERANCE
from designkit.design.setting import Setting
from designkit.methods.lqr_working import explain_modes, lqr_steps
from designkit.model.plant import Plant
from designkit.synthesis.given_gain import given_outcome, read_gain
from designkit.synthesis.optimal import Optimal
from designkit.synthesis.partial.kept_modes import read_kept
from designkit.synthesis.partial.partial_placement import place_others
from designkit.synthesis.spectral.optimal_formula import with_closed_form
from designkit.synthesis.weights import Weights, read_weights


def _setting(plant: Plant, sample_time: Any, *wanted: Any) -> tuple[Setting, Goals]:
    """`wanted` holds the arguments `track`, `integral_action`, `limits` and `computing_delay`."""
    setting = Setting(plant, sample_time)
    if not plant.inputs:
        raise InputError("state feedback needs a plant with an input matrix `B`.")
    own, named = plant.order - len(plant.biases), setting.reader.matrices
    for letter, matrix in named.items():  # a controller's keys are for the plant without its bias states
        if matrix is not None and letter in "ABCGE":
            columns = {"B": None, "G": len(plant.disturbances)}.get(letter, own)
            named[letter] = matrix[: None if letter == "C" else own, :columns]
    return setting, read_goals(plant, setting.reader, plant.discrete or setting.sample_time is not None, *wanted)


def _gain_shape(plant: Plant, goals: Goals) -> tuple[int, int]:
    return len(plant.inputs), plant.order - len(plant.biases) + len(goals.integrated)


@method("place", "state feedback by pole placement")
def place_controller(
    plant: Plant,
    poles: PolesLike | None = None,
    *,
    z_poles: MatrixLike | None = None,
    keep_modes: MatrixLike | Sequence[complex] | None = None,
    sample_time: ScalarLike | None = None,
    tolerance: ScalarLike = DEFAULT_TOLERANCE,
    algorithm: Algorithm = "auto",
    track: ReferencesLike | None = None,
    integral_action: ReferencesLike | None = None,
    limits: RegionLike | None = None,
    computing_delay: Count = 0,
) -> Controller:
    """Design state feedback u = -K x̂ by pole placement, so that A - BK has the poles that you ask for.

    Parameters
    ----------
    plant : Plant
        The model of the system, which needs an input matrix B.
    poles : list or mapping
        The closed-loop poles, one for each mode that the inputs can move; bias states have none. They are in the
        s-plane for a continuous plant, and are mapped by exp(sT) if it is sampled; for a discrete plant they are in the
        z-plane. A mapping specifies the response instead, such as ``{"natural_frequency": 10, "damping": 0.7}``.
    z_poles : list, optional
        The poles of a discrete design in the z-plane, in place of `poles`.
    keep_modes : list, optional
        Stable modes of the plant to leave where they are, so that `poles` is only for the others. Name each by its
        eigenvalue of A, to within 1% or as an expression; for a continuous plant that is in s, even if it is sampled.
    sample_time : number or expression, optional
        The period in seconds of a discrete controller for a continuous plant, which is sampled with a zero-order hold.
    tolerance : number, optional
        The relative error in each pole that the check `controller_poles_placed` allows; 0.01 by default.
    algorithm : {"auto", "closed_form", "robust"}, optional
        How to choose the gain where several inputs leave a choice. ``"closed_form"`` derives a formula, and
        ``"robust"`` places well-conditioned poles numerically. ``"auto"``, the default, derives the formula if the
        plant or the poles have parameters.
    track : list or mapping, optional
        The outputs or states that follow a reference, by feedforward; or a mapping of them to the references' ranges.
        Every bias and disturbance that the observer estimates is then cancelled at rest.
    integral_action : list or mapping, optional
        The same, with an integrator of the error y - r for each. The integrators follow the plant's states in K.
    limits : mapping, optional
        For some inputs, the lowest and the highest physical value that the actuator takes.
    computing_delay : int, optional
        The samples from reading the sensors until the input that was computed from them acts.

    Returns
    -------
    Controller
        The design. A plant that breaks an assumption raises nothing: the design's `verify` says what is wrong.

    Raises
    ------
    InputError
        If an argument is malformed, or the plant has no inputs.

    References
    ----------
    - J. Ackermann, "Der Entwurf linearer Regelungssysteme im Zustandsraum", Regelungstechnik 20(7), 297-300, 1972.
    - A. Varga, "A Schur method for pole assignment", IEEE Transactions on Automatic Control 26, 517-519, 1981.
    - A. L. Tits and Y. Yang, "Globally convergent algorithms for robust pole assignment by state feedback", IEEE
      Transactions on Automatic Control 41(10), 1432-1452, 1996.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> dk.place_controller(plant, poles=[-2, -3]).gain_value.tolist()
    [[4.0, 2.0]]
    """
    setting, goals = _setting(plant, sample_time, track, integral_action, limits, computing_delay)
    request, kept = setting.request(poles, z_poles, tolerance), read_kept(keep_modes, setting.reader)
    return Controller(
        *setting.close(), goals, lambda form, record: place_others(form, request, kept, {}, algorithm, record)
    )


@method("given", "given state feedback", required=["K"])
def given_controller(
    plant: Plant,
    K: MatrixLike | None = None,
    *,
    sample_time: ScalarLike | None = None,
    track: ReferencesLike | None = None,
    integral_action: ReferencesLike | None = None,
    limits: RegionLike | None = None,
    computing_delay: Count = 0,
) -> Controller:
    """Make state feedback u = -K x̂ from a gain that was designed elsewhere, so that it can be verified.

    Parameters
    ----------
    plant : Plant
        The model of the system, which needs an input matrix B.
    K : matrix
        The feedback gain, with a row for each input and a column for each state that is not a bias. It may hold
        symbols, and is taken exactly as it is written.
    sample_time : number or expression, optional
        The period in seconds of a discrete controller for a continuous plant, which is sampled with a zero-order hold.
    track : list or mapping, optional
        The outputs or states that follow a reference, by feedforward; or a mapping of them to the references' ranges.
        Every bias and disturbance that the observer estimates is then cancelled at rest.
    integral_action : list or mapping, optional
        The same, with an integrator of the error y - r for each. The integrators follow the plant's states in K.
    limits : mapping, optional
        For some inputs, the lowest and the highest physical value that the actuator takes.
    computing_delay : int, optional
        The samples from reading the sensors until the input that was computed from them acts.

    Returns
    -------
    Controller
        The design. An unstable gain raises nothing: `verify` reports it.

    Raises
    ------
    InputError
        If an argument is malformed, or the plant has no inputs.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> dk.given_controller(plant, K=[4, 2]).verify()["closed_loop_stable"].status
    'proved'
    """
    setting, goals = _setting(plant, sample_time, track, integral_action, limits, computing_delay)
    gain = read_gain(K, "K", setting.reader, *_gain_shape(plant, goals))
    return Controller(*setting.close(), goals, lambda form, _: given_outcome(form, gain.T, None))


@method("lqr", "LQR state feedback", required=["Q", "R"])
def lqr_controller(
    plant: Plant,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    *,
    N: MatrixLike | None = None,
    sample_time: ScalarLike | None = None,
    track: ReferencesLike | None = None,
    integral_action: ReferencesLike | None = None,
    limits: RegionLike | None = None,
    computing_delay: Count = 0,
) -> Controller:
    """Design a linear-quadratic regulator (LQR).

    The feedback u = -K x̂ minimises the integral, or in discrete time the sum, of xᵀQx + uᵀRu + 2 xᵀNu. With one or two
    states, the plant and the weights may hold symbols, and the gain is then a formula.

    Parameters
    ----------
    plant : Plant
        The model of the system, which needs an input matrix B.
    Q : matrix or number
        The weight on the state in the cost, which must be positive semidefinite. It has no rows for bias states. A
        number means that multiple of the identity.
    R : matrix or number
        The weight on the inputs in the cost, which must be positive definite. A number means that multiple of the
        identity.
    N : matrix, optional
        The cross weight in the cost's term 2 xᵀNu, with a row for each state that is not a bias and a column for each
        input. It is zero by default.
    sample_time : number or expression, optional
        The period in seconds of a discrete controller for a continuous plant, which is sampled with a zero-order hold.
    track : list or mapping, optional
        The outputs or states that follow a reference, by feedforward; or a mapping of them to the references' ranges.
        Every bias and disturbance that the observer estimates is then cancelled at rest.
    integral_action : list or mapping, optional
        The same, with an integrator of the error y - r for each. The integrators follow the plant's states in K.
    limits : mapping, optional
        For some inputs, the lowest and the highest physical value that the actuator takes.
    computing_delay : int, optional
        The samples from reading the sensors until the input that was computed from them acts.

    Returns
    -------
    Controller
        The design. A plant that breaks an assumption raises nothing: the design's `verify` says what is wrong.

    Raises
    ------
    InputError
        If an argument is malformed, or the plant has no inputs.

    References
    ----------
    - R. E. Kalman, "Contributions to the theory of optimal control", Boletín de la Sociedad Matemática Mexicana 5,
      102-119, 1960.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant("[0 1; 0 0]", "[0; 1]", "[1 0]")
    >>> dk.lqr_controller(plant, Q=1, R=1).gain_value.round(3).tolist()
    [[1.0, 1.732]]
    """
    setting, goals = _setting(plant, sample_time, track, integral_action, limits, computing_delay)
    weights = read_weights(setting.reader, Q, R, N, _gain_shape(plant, goals)[::-1])
    return Controller(*setting.close(), goals, partial(_solve_lqr, weights))


def _solve_lqr(weights: Weights, form: Feedback, record: Record) -> Outcome:
    problem = Optimal(form, weights, form.pair, lambda _: None, record)
    outcome, solution = problem.solve("cost_sees_boundary_modes", explain_modes, partial(lqr_steps, form, weights))
    if solution is not None:
        outcome = replace(outcome, value=solution.gain, matrices={"P_controller": solution.P})
    return with_closed_form(problem, outcome)
