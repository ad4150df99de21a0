"""The full-order observer by pole placement."""

from functools import partial
from typing import Any

from designkit.observers.controller import Controller
from designkit.observers.design import Setting, arguments
from designkit.observers.forms import full_order_form
from designkit.observers.observer import Observer
from designkit.observers.placement import place, read_pins
from designkit.observers.poles import DEFAULT_TOLERANCE
from designkit.plants.plant import Plant


def place_observer(
    plant: Plant,
    poles: Any = None,
    *,
    z_poles: Any = None,
    sample_time: Any = None,
    form: str | None = None,
    measure_every: int = 1,
    tolerance: Any = DEFAULT_TOLERANCE,
    pins: Any = None,
    algorithm: str = "auto",
    controller: Controller | None = None,
) -> Observer:
    """The observer whose error matrix, A - LC (A - LCA in current form), has the given poles.

    Parameters
    ----------
    plant : Plant
    poles : list or mapping
        Poles in the plant's own plane, mapped by exp(sT) when it is sampled: numbers, SymPy expressions or text,
        of any multiplicity. Where some modes are unobservable, give one pole for each that can move. A mapping is
        a specification, such as ``{"natural_frequency": w, "damping": 0.7}``.
    z_poles : list, optional
        The poles in z, in place of `poles`.
    sample_time : number or expression, optional
        Design a discrete observer for a continuous plant, whose input is held between samples.
    form : {"predictor", "current"}, optional
        For discrete observers; the default is the predictor.
    measure_every : int
        Predict at every sample, but measure only at every so many. This takes the current form, and poles in z are
        those of the whole period.
    tolerance : float
        The relative error that `poles_placed` allows.
    pins : mapping, optional
        Entries of L to hold fixed, as ``{state: {output: value}}``.
    algorithm : {"auto", "closed_form", "robust"}
        With several outputs: a formula, or numeric placement with well-conditioned poles. ``"auto"`` derives the
        formula when the plant or the poles have parameters.
    controller : Controller, optional
        Whose poles ``{"controller_multiple": 5}`` refers to.
    """
    redo = partial(place_observer, **arguments(locals()))
    setting = Setting(plant, sample_time, measure_every)
    request = setting.request(poles, z_poles, tolerance, controller)
    named_pins = read_pins(pins, setting.reader)
    recurrence = full_order_form(*setting.close(), form, setting.every)
    return Observer("place", recurrence, place(recurrence, request, named_pins, algorithm), redo)
