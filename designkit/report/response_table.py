"""What the true state and the inputs of a closed loop did, as a table for the terminal and the report."""

import math

from designkit.core.findings import Table
from designkit.core.formatting import text
from designkit.experiments.simulate import Simulation


def response_tables(simulation: Simulation) -> list[Table]:
    """One table for a closed loop, and none for an open one."""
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
    return [Table(tuple(headings), rows)]
