"""The reduced-order observer, which estimates only what the outputs do not give directly."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from designkit.core.aliases import Algorithm, MatrixLike, PolesLike, ScalarLike
from designkit.core.errors import DesignError, InputError, NotDerived
from designkit.design.control.controller import Controller
from designkit.design.method import method
from designkit.design.observer import Observer
from designkit.design.poles import DEFAULT_TOLERANCE
from designkit.design.schedule_terms import Terms
from designkit.design.setting import Setting
from designkit.methods.reduced.form import Reduced
from designkit.model.plant import Plant
from designkit.synthesis.pole_placement import place, read_pins


@method("reduced", "Reduced-order observer")
def reduced_observer(
    plant: Plant,
    poles: PolesLike | None = None,
    *,
    z_poles: MatrixLike | None = None,
    sample_time: ScalarLike | None = None,
    tolerance: ScalarLike = DEFAULT_TOLERANCE,
    pins: Mapping[str, Mapping[str, ScalarLike]] | None = None,
    algorithm: Algorithm = "auto",
    controller: Controller | None = None,
) -> Observer:
    """Design a reduced-order observer, which estimates only the states that the outputs do not give directly.

    Its order is the number of states less the rank of C, and its gain has a row for each estimated state. The
    measurements, with their noise, reach the estimate unfiltered.

    Parameters
    ----------
    plant : Plant
        The model of the system.
    poles : list or mapping
        The poles of the estimation error, one for each estimated state whose mode can move. They are in the s-plane for
        a continuous plant, and are mapped by exp(sT) if it is sampled; for a discrete plant they are in the z-plane. A
        mapping specifies the response instead, such as ``{"natural_frequency": 10, "damping": 0.7}``.
    z_poles : list, optional
        The poles of a discrete design in the z-plane, in place of `poles`.
    sample_time : number or expression, optional
        The period in seconds of a discrete observer for a continuous plant, which is sampled with a zero-order hold.
    tolerance : number, optional
        The relative error in each pole that the check `poles_placed` allows; 0.01 by default.
    pins : mapping, optional
        Entries of the gain L to hold at fixed values, as ``{state: {output: value}}``.
    algorithm : {"auto", "closed_form", "robust"}, optional
        How to choose the gain where several outputs leave a choice. ``"closed_form"`` derives a formula, and
        ``"robust"`` places well-conditioned poles numerically. ``"auto"``, the default, derives the formula if the
        plant or the poles have parameters.
    controller : Controller, optional
        The controller whose poles a specification such as ``{"controller_multiple": 5}`` refers to.

    Returns
    -------
    Observer
        The design, whose estimate holds every state. A plant that breaks an assumption raises nothing: the design's
        `verify` says what is wrong.

    Raises
    ------
    InputError
        If an argument is malformed, or the outputs give every state directly.

    References
    ----------
    - D. G. Luenberger, "Observing the state of a linear system", IEEE Transactions on Military Electronics 8(2), 74-80,
      1964.
    - D. G. Luenberger, "An introduction to observers", IEEE Transactions on Automatic Control 16(6), 596-602, 1971.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> dk.reduced_observer(plant, poles=[-10]).gain_value.tolist()
    [[7.0]]
    """
    setting = Setting(plant, sample_time)
    request = setting.request(poles, z_poles, tolerance, controller)
    named_pins = read_pins(pins, setting.reader)
    form = Reduced(*setting.close())
    if not form.rows:
        raise InputError("the outputs give every state directly, so there is nothing to estimate.", "method")
    return ReducedObserver(form, partial(place, form, request, named_pins, algorithm))


class ReducedObserver(Observer):
    predicts = False
    is_plain = False

    def schedule_terms(self) -> Terms:
        assert isinstance(self.structure, Reduced)
        try:
            X, Z = self.structure.written_coordinates()
        except NotDerived as obstacle:
            raise DesignError(f"The observer's coordinates cannot follow the parameters: {obstacle}.") from None
        return Terms(self.model, coordinates=(X, Z))
