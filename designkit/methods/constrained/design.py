"""The constrained observer: a slow current-form observer, and updates that hold each residual within its bounds."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from designkit.core.aliases import Count, MatrixLike, PerSignal, PolesLike, ScalarLike
from designkit.core.errors import InputError, NotDerived, spelled
from designkit.core.findings import Step
from designkit.core.formatting import text
from designkit.design import pole_patterns
from designkit.design.base import Record
from designkit.design.control.controller import Controller
from designkit.design.forms import ObserverForm, full_order_form
from designkit.design.method import method
from designkit.design.outcome import Outcome
from designkit.design.poles import DEFAULT_TOLERANCE, Request, read_tolerance
from designkit.design.setting import Setting, at_most_one
from designkit.io.parsing.per_signal import read_count
from designkit.math.numeric.placement import nearer_the_origin
from designkit.math.proofs.stability import decide_stability
from designkit.math.symbolic.chains import find_chains_sharply, observable_part
from designkit.methods.constrained import update_options
from designkit.methods.constrained.observer import ConstrainedObserver
from designkit.model.plant import Plant
from designkit.synthesis.given_gain import given_outcome, read_gain
from designkit.synthesis.pole_placement import place_robustly

_DEFAULT_SCALE = 0.98


@method("constrained", "Constrained observer")
def constrained_observer(
    plant: Plant,
    poles: PolesLike | None = None,
    *,
    bounds: PerSignal | None = None,
    sensor_std: PerSignal | None = None,
    z_poles: MatrixLike | None = None,
    pole_scale: ScalarLike | None = None,
    L: MatrixLike | None = None,
    H: MatrixLike | Mapping[str, MatrixLike] | None = None,
    W: MatrixLike | None = None,
    M: MatrixLike | None = None,
    peaking: ScalarLike | None = None,
    update_poles: PolesLike | None = None,
    update_scale: ScalarLike | None = None,
    max_updates: Count = 20,
    sample_time: ScalarLike | None = None,
    measure_every: Count = 1,
    form: Literal["current"] = "current",
    tolerance: ScalarLike = DEFAULT_TOLERANCE,
    controller: Controller | None = None,
) -> ConstrainedObserver:
    """Design a discrete observer that keeps each output's residual, y - C x̂ - D u, within bounds.

    At each sample it predicts, and corrects with a gain L whose poles are slow. Then, while some residuals are out of
    bounds, it adds an update gain H times those residuals to the estimate.

    Give either `bounds` or `sensor_std`. Choose L with at most one of `pole_scale`, `poles`, `z_poles` and `L`. Choose
    H by weights (`W` or `peaking`, and `M`), by placement (`update_poles` or `update_scale`), or give `H`. The weights
    give H = (W⁻¹ + DᵀM⁻¹D)⁻¹ DᵀM⁻¹, where D here means the rows of C that are out of bounds.

    Parameters
    ----------
    plant : Plant
        The model of the system: discrete, or continuous with a `sample_time`.
    poles : list or mapping, optional
        The poles of the estimation error without the updates, one for each mode that can move. They are in the s-plane
        for a continuous plant, and are mapped by exp(sT) if it is sampled; for a discrete plant they are in the
        z-plane. A mapping specifies the response instead, such as ``{"natural_frequency": 10, "damping": 0.7}``.
    bounds : number, list or mapping, optional
        The bounds on the residuals: for each output a half-width or a (low, high) pair that includes zero. One number
        serves for all outputs.
    sensor_std : number, list or mapping, optional
        The standard deviation σ of each sensor's noise, which sets bounds of ±1.5 σ in place of `bounds`.
    z_poles : list, optional
        The poles of a discrete design in the z-plane, in place of `poles`.
    pole_scale : number, optional
        Places the observer's poles at this factor, from 0 to below 1, times the plant's poles in z. An unstable pole is
        first mirrored into the unit circle. The default is 0.98, or nearer 1 where sampling is fast.
    L : matrix, optional
        The observer gain in the current form, with a row for each state and a column for each output.
    H : matrix or mapping, optional
        The update gain: one matrix with a column for each output, or a matrix for each set of violated outputs, under
        the keys ``H_1``, ``H_2``, ``H_1_2`` and so on.
    W : matrix or number, optional
        The positive definite weight on the state from which the update gain is computed. By default it solves a
        Lyapunov equation, so that no update can make the error grow in its norm.
    M : matrix or number, optional
        The positive definite weight on the outputs from which the update gain is computed; a smaller one gives stronger
        updates. By default it is a tenth of the diagonal of C W Cᵀ.
    peaking : number, optional
        How much peaking the search for a fast Lyapunov weight may accept, as a multiple of the plain weight's worst
        peak. It is at least 1, and 1.05 by default.
    update_poles : list or mapping, optional
        Chooses the update gain by placement, so that a sample with one update has these poles. They are in the s-plane
        for a continuous plant, and in the z-plane for a discrete one.
    update_scale : number, optional
        Chooses the update gain by placement, at this factor, from 0 to below 1, times the poles of A - LCA.
    max_updates : int, optional
        The most updates in one sample, from 1 to 1000; 20 by default.
    sample_time : number or expression, optional
        The period in seconds of a discrete observer for a continuous plant, which is sampled with a zero-order hold.
    measure_every : int, optional
        The number of samples from one measurement to the next; 1 by default. Above 1, the observer predicts at every
        sample and takes the current form, and its poles in z are those of the whole period.
    form : {"current"}, optional
        The form of the observer, which is always the current one: the estimate uses its own sample's measurement.
    tolerance : number, optional
        The relative error in each pole that the check `poles_placed` allows; 0.01 by default.
    controller : Controller, optional
        The controller whose poles a specification such as ``{"controller_multiple": 5}`` refers to.

    Returns
    -------
    ConstrainedObserver
        The design. A plant that breaks an assumption raises nothing: the design's `verify` says what is wrong.

    Raises
    ------
    InputError
        If an argument is malformed, two arguments make the same choice, or the bounds or the sample time are missing.

    References
    ----------
    This is related work, which repeats the correction of a Kalman filter where the state's constraints are violated:

    - M. F. Hassan, M. Zribi and H. M. K. Alazemi, "A recursive state estimator in the presence of state inequality
      constraints", International Journal of Control, Automation, and Systems 9(2), 237-248, 2011.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> observer = dk.constrained_observer(plant, bounds=0.01, sample_time=0.1)
    >>> observer.verify()["switching_stable"].status
    'proved'
    >>> estimate = observer.start().step(y=1.0, u=0.0)
    >>> bool(abs(1.0 - estimate[0]) <= 0.01)
    True
    """
    setting = Setting(plant, sample_time, measure_every)
    if setting.sample_time is None and not plant.discrete:
        raise InputError("is missing; the constrained observer is discrete.", "sample_time")
    if spelled(form, ["current"]) != "current":
        raise InputError("the constrained observer has the current form only.", "form")
    at_most_one({"poles": poles, "z_poles": z_poles, "L": L, "pole_scale": pole_scale})
    gain = None if L is None else read_gain(L, "L", setting.reader, plant.order, len(plant.outputs))
    request = None if poles is None and z_poles is None else setting.request(poles, z_poles, tolerance, controller)
    scale = None if pole_scale is None else update_options.read_scale(pole_scale, "pole_scale")
    intervals = update_options.read_bounds(bounds, sensor_std, setting.reader, plant.outputs)
    choice = update_options.read_rule_choice(setting, H, W, M, peaking, update_poles, update_scale)
    cap = read_count(max_updates, "max_updates", 1, 1000)
    recurrence = full_order_form(*setting.close(), form, setting.every)

    def solve(record: Record) -> Outcome:
        if gain is not None:
            return given_outcome(recurrence, gain, None)
        if request is None:
            return _near_the_plant(recurrence, scale, tolerance, record)
        return place_robustly(recurrence, request, record)

    return ConstrainedObserver(recurrence, solve, choice, intervals, cap)


def _near_the_plant(form: ObserverForm, scale: float | None, tolerance: Any, record: Record) -> Outcome:
    model = form.model
    if missing := model.missing(*form.plant.pair_entries):
        return Outcome(obstacle=f"Poles near the plant's need values for {text.named(missing)}; or give `poles`.")
    try:
        chains = find_chains_sharply(lambda: form.pair(model.numbers()))
    except NotDerived as obstacle:
        return Outcome(obstacle=f"No gain was found: {obstacle}.")
    modes = decide_stability(lambda: observable_part(*form.pair(model.numbers()), chains)[0], discrete=True).eigenvalues
    scale = _default_scale(modes, form.every) if scale is None else scale
    roots = pole_patterns.from_floats(nearer_the_origin(modes, scale**form.every))
    request = Request("pole_scale", lambda _: roots, None, read_tolerance(tolerance), lambda _: True, measured=True)
    sentence = (
        f"Slow poles keep the estimate from peaking. Each is one of the plant's, in z, times {scale:g} a sample; an "
        "unstable one is first mirrored into the unit circle."
    )
    outcome = place_robustly(form, request, record)
    return replace(outcome, working=lambda: [Step("Poles near the plant's", sentence), *outcome.working()])


def _default_scale(modes: list[complex], every: int) -> float:
    """0.98, unless sampling is so fast that this would move the poles by more than the plant's own top speed."""
    fastest = max((abs(cmath.log(mode or 1e-300)) / every for mode in modes), default=0)
    return max(_DEFAULT_SCALE, math.exp(-fastest)) if fastest > 1e-12 else _DEFAULT_SCALE
