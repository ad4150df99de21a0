"""One gain for a whole region and all parameter ranges, from linear matrix inequalities."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
from flint import arb_mat, ctx

from designkit.core.aliases import Array, Count, FormName, MatrixLike, ModelKind, ScalarLike
from designkit.core.errors import DesignError, InputError, choose
from designkit.design.base import Record
from designkit.design.convergence import finding
from designkit.design.convergence.decay_certificate import Certificate
from designkit.design.convergence.jacobian_enclosure import Enclosure
from designkit.design.convergence.lyapunov_search import GainSearch
from designkit.design.convergence.working import gain_steps
from designkit.design.forms import ObserverForm, full_order_form
from designkit.design.method import method
from designkit.design.nonlinear_observer import observer_on, plant_for
from designkit.design.observer import Observer
from designkit.design.outcome import Outcome
from designkit.design.setting import Setting, known_floats
from designkit.math.arithmetic import balls
from designkit.math.numeric.decay_lmi import Noise
from designkit.model.plant import Plant
from designkit.synthesis.optimal import Optimal
from designkit.synthesis.weights import Weights, read_weights


@method("lmi", "Observer from linear matrix inequalities")
def lmi_observer(
    plant: Plant,
    decay_rate: ScalarLike | None = None,
    *,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    sample_time: ScalarLike | None = None,
    form: FormName | None = None,
    measure_every: Count = 1,
    model: ModelKind | None = None,
) -> Observer:
    """Design one gain whose error decays throughout the plant's region and its parameters' ranges.

    Linear matrix inequalities (LMIs) give the gain together with a Lyapunov function, which the check
    `converges_in_region` then proves in ball arithmetic.

    Parameters
    ----------
    plant : Plant
        The model of the system. A signal that its `region` leaves out is unbounded.
    decay_rate : number or expression
        The error decays at least at this rate, in 1/s. It may be left out where Q and R are given.
    Q, R : matrix or number, optional
        The covariances of the process noise and of the sensor noise, as for a Kalman filter. With them, the gain has
        the least bound on the error's variance. Without them, it is a small one.
    sample_time : number or expression, optional
        The period in seconds of a discrete observer for a continuous plant, which is sampled with a zero-order hold.
    form : {"predictor", "current", "continuous"}, optional
        The form of the observer. A discrete one is by default a predictor, whose estimate uses the measurements up to
        the previous sample; the current form also uses the present one. A continuous observer has only the continuous
        form.
    measure_every : int, optional
        The number of samples from one measurement to the next; 1 by default. Above 1, the observer predicts at every
        sample and takes the current form.
    model : {"linear", "nonlinear"}, optional
        Predict with the plant's linearisation, or with its equations; by default with the equations, if they are
        nonlinear. Every signal is then in its physical value.

    Returns
    -------
    Observer
        The design. Where no gain is found, nothing is raised: `verify` says so, with the best rate that was found.

    Raises
    ------
    InputError
        If an argument is malformed, or the region holds a point where the model is undefined.

    References
    ----------
    - A. Zemouche, M. Boutayeb and G. I. Bara, "Observers for a class of Lipschitz systems with extension to H∞
      performance analysis", Systems & Control Letters 57(1), 18-27, 2008.
    - S. Boyd, L. El Ghaoui, E. Feron and V. Balakrishnan, Linear Matrix Inequalities in System and Control Theory,
      SIAM, 1994.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant.from_equations("x'' = -x' - 25*sin(x)", {"gyro": "x'"}, region={"x": (-1, 1)})
    >>> check = dk.lmi_observer(plant, decay_rate=5).verify()["converges_in_region"]
    >>> check.status, check.evidence["rate"] >= 5
    ('proved', True)
    """
    if model is None:
        is_linear = not isinstance(plant, Plant) or not plant.origin.equations or plant.model.is_linear
        model = "linear" if is_linear else "nonlinear"
    setting = Setting(plant_for(model, plant), sample_time, measure_every)
    if plant.delayed:
        raise InputError("its inequalities do not cover a plant with delays. Use `place` or `kalman`.", "method")
    reader, rate, weights = setting.reader, 0.0, None
    if Q is not None or R is not None:
        sizes = setting.plant.system.G.shape[1] or plant.order, len(plant.outputs)
        weights = read_weights(reader, Q, R, None, sizes)
        for key, matrix in (("Q", weights.Q), ("R", weights.R)):
            known_floats(matrix, key, reader)
    elif decay_rate is None:
        raise InputError("is missing. Give the rate in 1/s at which the error must decay.", "decay_rate")
    if decay_rate is not None:
        rate = float(known_floats(np.array([reader.positive(decay_rate, "decay_rate")]), "decay_rate", reader)[0])
    recurrence = full_order_form(*setting.close(), form, setting.every)
    on_equations = choose(model, get_args(ModelKind), "model") == "nonlinear"

    def solve(record: Record) -> Outcome:
        outcome = _solve(recurrence, on_equations, rate, weights, record)
        return replace(outcome, sensor_noise=weights.R if weights else None)

    return observer_on(model, recurrence, solve)


def _solve(form: ObserverForm, on_equations: bool, rate: float, weights: Weights | None, record: Record) -> Outcome:
    with ctx.workprec(finding.PRECISION):
        try:
            enclosure = Enclosure(finding.checked_model(form, on_equations))
            noise = None if weights is None else _noise(form, weights)
            if (gain := form.recorded(record, "L")) is not None:
                certificate = finding.recorded(enclosure, arb_mat(gain.tolist()), record, "lyapunov")
                return _outcome(form, gain, certificate, rate, noise)
            search = GainSearch(enclosure, noise)
            if found := search.at_least(rate):
                return _outcome(form, *found, rate, noise)
            return _without_gain(_shortfall(rate, search))
        except DesignError as obstacle:
            return _without_gain(finding.undecided(str(obstacle)))


def _noise(form: ObserverForm, weights: Weights) -> Noise:
    """As the Kalman filter of the nominal model has it."""
    riccati = Optimal(form, weights, lambda s: (s.A, s.C), lambda s: s.G if s.G.size else None, {}).problem()
    return Noise(balls.to_floats(riccati.Q), balls.to_floats(riccati.R))


def _outcome(
    form: ObserverForm, gain: Array, certificate: Certificate | None, rate: float, noise: Noise | None
) -> Outcome:
    working = partial(gain_steps, form, gain, certificate, rate, noise is not None)
    outcome = Outcome("linear matrix inequalities", gain, working=working)
    if certificate is None or certificate.rate < rate:
        return replace(outcome, convergence=finding.undecided("The recorded P does not prove the `decay_rate`."))
    outcome = replace(outcome, convergence=finding.proved(certificate))
    if noise is None:
        return outcome
    bound = noise.bound(certificate.enclosure.vertices, gain, certificate.P)
    reading = "covariances per sample" if certificate.enclosure.model.seconds else "spectral densities"
    return replace(
        outcome, figures={"noise_bound": float(f"{bound:.4g}")}, noise_reading=f"Noise: Q and R are read as {reading}."
    )


def _shortfall(rate: float, search: GainSearch) -> finding.Convergence:
    asked = f"for a `decay_rate` of {rate:g}/s" if rate else "under which the error decays"
    if search.allowance.left < 0:
        return finding.undecided(f"No gain was found {asked} before the solver's share of the `budget` ran out.")
    cause = "the inequalities are infeasible, as far as the solver can tell"
    advice = "A smaller region, narrower ranges or another sensor may allow more."
    if search.feasible:
        cause = "the solver's answers were not proved, once what lies beyond the vertices was counted"
        advice = "A shorter sample time may allow more." if search.enclosure.model.seconds else advice
    best = search.fall_back(rate) if rate else 0.0
    found = f"The best rate found is {best:g}/s." if best else "No rate of decay was found at all."
    evidence: dict[str, Any] = {"best_rate": best or None}
    if part := search.largest_part(rate):
        words, facts = finding.part_of_region(*part)
        advice, evidence = f"A gain is found for {words}.", evidence | facts
    return finding.undecided(
        f"No gain was found {asked}: {cause}. {found} {search.enclosure.hint or advice}", **evidence
    )


def _without_gain(convergence: finding.Convergence) -> Outcome:
    return Outcome(obstacle="The inequalities gave no gain.", convergence=convergence)
