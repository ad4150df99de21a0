"""The extended Kalman filter, as a design method."""

from __future__ import annotations

from collections.abc import Sequence

from designkit.core.aliases import AdaptationLike, Count, CovarianceLike, PerSignal, RegionLike, ScalarLike
from designkit.core.errors import InputError, under
from designkit.design.method import method
from designkit.design.setting import Setting
from designkit.io.parsing.per_signal import read_count
from designkit.methods.extended_kalman.observer import ExtendedKalmanObserver
from designkit.methods.extended_kalman.options import FilterOptions
from designkit.model.plant import Plant
from designkit.program.safeguards import Safeguards
from designkit.synthesis.filtering.integrator_steps import MOST_STEPS
from designkit.synthesis.filtering.safeguard_options import read_adaptation


@method("extended_kalman", "Extended Kalman filter")
def extended_kalman_observer(
    plant: Plant,
    Q: CovarianceLike | None = None,
    R: CovarianceLike | None = None,
    *,
    Q_density: CovarianceLike | None = None,
    R_density: CovarianceLike | None = None,
    input_noise: CovarianceLike | None = None,
    sample_time: ScalarLike | None = None,
    initial_estimate: PerSignal | None = None,
    initial_covariance: CovarianceLike | None = None,
    measure_every: PerSignal = 1,
    gate: PerSignal | None = None,
    state_limits: RegionLike | None = None,
    adaptive: AdaptationLike = False,
    substeps: Count | None = None,
    may_drift: Sequence[str] | None = None,
) -> ExtendedKalmanObserver:
    """Design an extended Kalman filter, which estimates the plant's states and its `unknown_parameters`.

    It predicts with the equations, and finds its gain at every sample from their Jacobians at the estimate. For a
    linear plant it is the time-varying Kalman filter. Every signal is in its physical value.

    Each covariance may be a matrix, a list of variances, a mapping of variances by name, or one variance for all.
    Those of the noise may use the states and the inputs, as in ``R="accuracy^2"``. A disturbance may also stand in a
    measurement, if it does not move the state as well; Q then gives its variance.

    Parameters
    ----------
    plant : Plant
        The model of the system. It needs no operating point.
    Q : matrix, mapping or number
        The covariance per sample of the process noise: on the disturbances, which hold it over the sample, or on the
        states if there are none. Further entries, or a mapping's, let the unknown parameters drift.
    R : matrix, mapping or number
        The covariance of one measurement's noise. It must be positive definite.
    Q_density : matrix, mapping or number, optional
        In place of Q, the spectral density of continuous process noise.
    R_density : matrix, mapping or number, optional
        In place of R, the spectral density of the sensor noise. It is divided by the time between measurements.
    input_noise : matrix, mapping or number, optional
        The covariance of the noise on one reading of the inputs, such as a gyro's.
    sample_time : number or expression, optional
        The period in seconds, which a continuous plant needs.
    initial_estimate : number, list or mapping, optional
        Where the filter starts. By default the states are at the operating point, and the parameters at their values.
    initial_covariance : matrix, mapping or number, optional
        The covariance of that start's error. By default a state has the variance 1, and a parameter a standard
        deviation of half its value.
    measure_every : int, list or mapping, optional
        For each output, the usual number of samples between its measurements. It serves `R_density`, the checks and
        simulations; the filter itself takes a measurement whenever one comes.
    gate : number, list or mapping, optional
        Reject a measurement whose innovation exceeds this many of its standard deviations.
    state_limits : mapping, optional
        A low and a high end for some estimates, which are kept between them. An end may be infinite. For the
        checks they count as the region of a state that has none.
    adaptive : bool or mapping, optional
        Enlarge the covariance while a mean of the squared innovations, which fades by ``fading`` (0.95) a sample,
        exceeds what the filter expects by the factor ``threshold`` (2).
    substeps : int, optional
        The Runge-Kutta steps in a sample. By default, the fewest that are measured to be accurate.
    may_drift : list of str, optional
        The states that are meant to be unobservable, such as the position in dead reckoning. The checks then ask that
        the outputs determine the rest.

    Returns
    -------
    ExtendedKalmanObserver
        The design. Its checks are of observability. Nothing proves that it converges, which `simulate` measures.

    Raises
    ------
    InputError
        If an argument is malformed, a covariance is not valid, the equations are undefined at the start, or the sample
        time is too long for a stiff plant.

    References
    ----------
    - A. H. Jazwinski, Stochastic Processes and Filtering Theory, Academic Press, 1970.
    - G. J. Bierman, Factorization Methods for Discrete Sequential Estimation, Academic Press, 1977.

    Examples
    --------
    A lag whose rate k is known only roughly:

    >>> import numpy as np
    >>> import designkit as dk
    >>> plant = dk.Plant.from_equations("x' = -k*x + u", {"y": "x"}, parameters={"k": 1}, unknown_parameters=["k"])
    >>> running = dk.extended_kalman_observer(plant, Q=1e-8, R=1e-4, sample_time=0.05).start()
    >>> for t in np.arange(100) * 0.05:
    ...     estimate = running.step(y=(1 - np.exp(-2 * t)) / 2, u=1)
    >>> estimate.round(2).tolist()
    [0.5, 2.0]
    """
    absolute = plant.changed(signals="absolute") if isinstance(plant, Plant) else plant
    setting = Setting(absolute, sample_time, linear=False)
    options = FilterOptions(setting)
    noise = {"Q": Q, "R": R, "Q_density": Q_density, "R_density": R_density, "input_noise": input_noise}
    assumptions = options.assumptions(noise, initial_estimate, initial_covariance, measure_every)
    with under("adaptive"):
        adaptation = read_adaptation(adaptive, setting.reader)
    safeguards = Safeguards(
        limits=options.limits(state_limits, assumptions.estimate),
        gate=options.gate(gate),
        adaptation=adaptation,
    )
    if substeps is not None and plant.discrete:
        raise InputError("difference equations need no integrator. Remove this key.", "substeps")
    steps = None if substeps is None else read_count(substeps, "substeps", 1, MOST_STEPS)
    drifting = options.may_drift(may_drift)
    return ExtendedKalmanObserver(*setting.close(), assumptions, safeguards, steps, options.reading(noise), drifting)
