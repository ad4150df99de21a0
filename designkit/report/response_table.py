"""What the true state and the inputs of a closed loop did, as a table for the terminal and the report."""

import math

from designkit.core.findings import Table
from designkit.core.formatting import text
from designkit.experiments.simulate import Simulation
from designkit.experiments.tracking import Tracking


def response_tables(simulation: Simulation) -> list[Table]:
    """None for an open loop."""
    response = simulation["observer"].response
    if response is None:
        return []
    saturation = response.saturation
    headings = ["True signal", "Lowest", "Highest", "At the end" if response.runs == 1 else "End of the first run"]
    if any(saturation.values()):
        headings.append("At a limit")
    rows = []
    for name, *values in zip(response.names, response.lowest, response.highest, response.last, strict=True):
        row = [f"`{name}`", *(f"{value + 0:.4g}" if math.isfinite(value) else "undefined" for value in values)]
        if any(saturation.values()):
            row.append(text.percent(saturation[name]) if name in saturation else "")
        rows.append(tuple(row))
    return [*_tracking_tables(simulation, max(saturation.values())), Table(tuple(headings), rows)]


def _tracking_tables(simulation: Simulation, at_a_limit: float) -> list[Table]:
    headings = ("Tracked signal", "Last step", "Overshoot", "Settles to 2% in", "Steady error", "An input at a limit")
    seconds = f"{at_a_limit * simulation.experiment.period * len(simulation.times):.3g} s"
    rows = []
    for name, found in simulation.tracking.items():
        step = ["none", "", ""] if found.step is None else [f"{found.step:.4g}", *step_response(found)]
        rows.append((f"`{name}`", *step, f"{found.steady_error + 0:.2g}", seconds))
    return [Table(headings, rows)] if rows else []


def step_response(found: Tracking) -> tuple[str, str]:
    """The overshoot and the settling time, in words."""
    return f"{found.overshoot:.1%}", "not settled" if found.settling_time is None else f"{found.settling_time:.3g} s"
