"""The full-order observer by pole placement."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

from designkit.core.aliases import Algorithm, Count, FormName, MatrixLike, ModelKind, PolesLike, ScalarLike
from designkit.design.control.controller import Controller
from designkit.design.forms import full_order_form
from designkit.design.method import method
from designkit.design.nonlinear_observer import observer_on, plant_for
from designkit.design.observer import Observer
from designkit.design.poles import DEFAULT_TOLERANCE
from designkit.design.setting import Setting
from designkit.model.plant import Plant
from designkit.synthesis.partial.kept_modes import read_kept
from designkit.synthesis.partial.partial_placement import place_others
from designkit.synthesis.pole_placement import read_pins


@method("place", "Observer by pole placement")
def place_observer(
    plant: Plant,
    poles: PolesLike | None = None,
    *,
    z_poles: MatrixLike | None = None,
    keep_modes: MatrixLike | Sequence[complex] | None = None,
    sample_time: ScalarLike | None = None,
    form: FormName | None = None,
    measure_every: Count = 1,
    tolerance: ScalarLike = DEFAULT_TOLERANCE,
    pins: Mapping[str, Mapping[str, ScalarLike]] | None = None,
    algorithm: Algorithm = "auto",
    model: ModelKind = "linear",
    controller: Controller | None = None,
) -> Observer:
    """Design a full-order (Luenberger) observer by pole placement.

    The observer is x̂' = A x̂ + B u + L (y - C x̂ - D u). Its gain L gives the error matrix A - LC, or A - LCA in the
    current form, the poles that you ask for. The plant and the poles may hold symbols, and the gain is then a formula.

    Parameters
    ----------
    plant : Plant
        The model of the system.
    poles : list or mapping
        The poles of the estimation error, one for each mode that can move; they may repeat. They are in the s-plane for
        a continuous plant, and are mapped by exp(sT) if it is sampled; for a discrete plant they are in the z-plane. A
        mapping specifies the response instead, such as ``{"natural_frequency": 10, "damping": 0.7}``.
    z_poles : list, optional
        The poles of a discrete design in the z-plane, in place of `poles`.
    keep_modes : list, optional
        Stable modes of the plant to leave where they are, so that `poles` is only for the others. Name each by its
        eigenvalue of A, to within 1% or as an expression; for a continuous plant that is in s, even if it is sampled.
    sample_time : number or expression, optional
        The period in seconds of a discrete observer for a continuous plant, which is sampled with a zero-order hold.
    form : {"predictor", "current", "continuous"}, optional
        The form of the observer. A discrete one is by default a predictor, whose estimate uses the measurements up to
        the previous sample; the current form also uses the present one. A continuous observer has only the continuous
        form.
    measure_every : int, optional
        The number of samples from one measurement to the next; 1 by default. Above 1, the observer predicts at every
        sample and takes the current form, and its poles in z are those of the whole period.
    tolerance : number, optional
        The relative error in each pole that the check `poles_placed` allows; 0.01 by default.
    pins : mapping, optional
        Entries of the gain L to hold at fixed values, as ``{state: {output: value}}``.
    algorithm : {"auto", "closed_form", "robust"}, optional
        How to choose the gain where several outputs leave a choice. ``"closed_form"`` derives a formula, and
        ``"robust"`` places well-conditioned poles numerically. ``"auto"``, the default, derives the formula if the
        plant or the poles have parameters.
    model : {"linear", "nonlinear"}
        Predict with the plant's linearisation, or with its equations. The gain is the same, and with the equations
        every signal is in its physical value.
    controller : Controller, optional
        The controller whose poles a specification such as ``{"controller_multiple": 5}`` refers to.

    Returns
    -------
    Observer
        The design. A plant that breaks an assumption raises nothing: the design's `verify` says what is wrong.

    Raises
    ------
    InputError
        If an argument is malformed, or does not fit the plant.

    References
    ----------
    - D. G. Luenberger, "Observing the state of a linear system", IEEE Transactions on Military Electronics 8(2), 74-80,
      1964.
    - D. G. Luenberger, "An introduction to observers", IEEE Transactions on Automatic Control 16(6), 596-602, 1971.
    - J. Ackermann, "Der Entwurf linearer Regelungssysteme im Zustandsraum", Regelungstechnik 20(7), 297-300, 1972.
    - A. Varga, "A Schur method for pole assignment", IEEE Transactions on Automatic Control 26, 517-519, 1981.
    - A. L. Tits and Y. Yang, "Globally convergent algorithms for robust pole assignment by state feedback", IEEE
      Transactions on Automatic Control 41(10), 1432-1452, 1996.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> observer = dk.place_observer(plant, poles=[-5, -6])
    >>> observer.gain_value.tolist(), observer.verify().passed
    ([[8.0], [4.0]], True)
    >>> list(dk.place_observer(plant, poles=["-w", "-w"]).gain)
    [2*w - 3, w**2 - 6*w + 7]
    >>> list(dk.place_observer(plant, poles=["-w"], keep_modes=[-2]).gain)
    [w - 1, 1 - w]
    """
    setting = Setting(plant_for(model, plant), sample_time, measure_every)
    request = setting.request(poles, z_poles, tolerance, controller)
    named_pins, kept = read_pins(pins, setting.reader), read_kept(keep_modes, setting.reader)
    recurrence = full_order_form(*setting.close(), form, setting.every)
    return observer_on(model, recurrence, partial(place_others, recurrence, request, kept, named_pins, algorithm))
