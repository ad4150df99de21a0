"""A gain that was made elsewhere, to be verified."""

from __future__ import annotations

from designkit.core.aliases import Count, FormName, MatrixLike, ModelKind, PolesLike, ScalarLike
from designkit.design.control.controller import Controller
from designkit.design.forms import full_order_form
from designkit.design.method import method
from designkit.design.nonlinear_observer import observer_on, plant_for
from designkit.design.observer import Observer
from designkit.design.poles import DEFAULT_TOLERANCE
from designkit.design.setting import Setting
from designkit.model.plant import Plant
from designkit.synthesis.given_gain import given_outcome, read_gain


@method("given", "Observer with a given gain", required=["L"])
def given_observer(
    plant: Plant,
    L: MatrixLike | None = None,
    *,
    poles: PolesLike | None = None,
    z_poles: MatrixLike | None = None,
    sample_time: ScalarLike | None = None,
    form: FormName | None = None,
    measure_every: Count = 1,
    tolerance: ScalarLike = DEFAULT_TOLERANCE,
    model: ModelKind = "linear",
    controller: Controller | None = None,
) -> Observer:
    """Make an observer from a gain that was designed elsewhere, so that it can be verified, simulated and exported.

    Parameters
    ----------
    plant : Plant
        The model of the system.
    L : matrix
        The observer gain, with a row for each estimate and a column for each output. It may hold symbols, and is taken
        exactly as it is written.
    poles : list or mapping, optional
        The poles that the gain should give, which the check `poles_placed` then compares with those it does give. They
        are in the s-plane for a continuous plant, and are mapped by exp(sT) if it is sampled; for a discrete plant they
        are in the z-plane. A mapping specifies the response instead, such as
        ``{"natural_frequency": 10, "damping": 0.7}``.
    z_poles : list, optional
        The poles of a discrete design in the z-plane, in place of `poles`.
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
    model : {"linear", "nonlinear"}
        Predict with the plant's linearisation, or with its equations. The gain is the same, and with the equations
        every signal is in its physical value.
    controller : Controller, optional
        The controller whose poles a specification such as ``{"controller_multiple": 5}`` refers to.

    Returns
    -------
    Observer
        The design. An unstable gain raises nothing: `verify` reports it.

    Raises
    ------
    InputError
        If an argument is malformed, or does not fit the plant.

    References
    ----------
    - D. G. Luenberger, "An introduction to observers", IEEE Transactions on Automatic Control 16(6), 596-602, 1971.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> dk.given_observer(plant, L=[8, 4], poles=[-5, -6]).verify().passed
    True
    >>> dk.given_observer(plant, L=[-8, 4]).verify()["error_dynamics_stable"].status
    'refuted'
    """
    setting = Setting(plant_for(model, plant), sample_time, measure_every)
    gain = read_gain(L, "L", setting.reader, plant.order, len(plant.outputs))
    request = None
    if poles is not None or z_poles is not None:
        request = setting.request(poles, z_poles, tolerance, controller)
    recurrence = full_order_form(*setting.close(), form, setting.every)
    return observer_on(model, recurrence, lambda _: given_outcome(recurrence, gain, request))
