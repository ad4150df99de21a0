"""The steady error against the sample time, and its section of the report."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import Section


class SampleTimeStudy(NamedTuple):
    """How an unknown-input observer's steady error depends on its sample time.

    Attributes
    ----------
    frequency : float
        The frequency of the disturbance, in rad/s.
    sample_times : array
        The sample times that were tried, in seconds.
    errors : dict
        For ``"states"`` and ``"disturbances"``, the amplitude of the steady error at each sample time.
    orders : dict
        For the same two, the fitted power of the sample time with which the error grows.
    """

    frequency: float
    sample_times: Array
    errors: dict[str, Array]
    orders: dict[str, float]


def study_section(study: SampleTimeStudy) -> Section:
    from matplotlib.figure import Figure  # it is slow to import
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(4.8, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="sample time (s)", ylabel="amplitude of the error")
    for name, errors in study.errors.items():
        axes.loglog(study.sample_times, errors, "o-", label=f"{name}: order {study.orders[name]:.2f}")
    axes.set_xticks(study.sample_times)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:.3g}")
        axis.set_minor_formatter("")
    if np.ptp(np.log10(axes.get_ylim())) < 2:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    figure.legend(loc="outside upper center", ncols=2)
    caption = (
        f"The steady error for a disturbance sin({study.frequency:g} t), with the observer designed again at "
        "each sample time. The order is the fitted slope: a measurement, over this range only."
    )
    return Section("The error against the sample time", figures=[(figure, caption)])
