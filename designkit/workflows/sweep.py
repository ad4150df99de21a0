"""A sweep from the command line: its grid read from text, and its table and plot written."""

from collections.abc import Sequence
from pathlib import Path

import sympy as sp

from designkit.core.errors import InputError
from designkit.experiments.sweeps import MOST_POINTS, Sweep, sweep
from designkit.io.parsing.reader import read_constant
from designkit.io.writing import replacing
from designkit.result import Result
from designkit.workflows.earlier_output import check_replaceable, stamp

_STEPS_IN_A_RANGE = 10


def write_sweep(
    result: Result, axes: Sequence[str], output: Path, loop_margins: bool, force: bool = False
) -> tuple[Sweep, list[Path]]:
    """Without `axes`, the grid covers the parameters' ranges. Over one or two parameters there is a plot too."""
    from designkit.report import drawing, plots  # Matplotlib is slow to import

    design = result.compensator or result.fixed_gain_observer or result.controller
    if design is None:
        raise InputError("is missing; there is no gain to sweep.", "observer")
    if output.suffix.lower() != ".csv":
        raise InputError("the table needs a .csv file.", file=str(output))
    grid = dict(map(_read_axis, axes)) if axes else _ranges(result)
    if len(grid) < len(axes):
        raise InputError("a parameter is swept twice.")
    found = sweep(design, grid, loop_margins=loop_margins)
    files = [output, *([output.with_suffix(".png")] if len(drawing.varying(found)) in (1, 2) else [])]
    with replacing(*files, inputs=result.sources) as (table, *pictures), drawing.style():
        if not force:
            check_replaceable(files, "sweep", lambda titles: "singular" in titles[1:])
        found.write_table(table)
        for picture in pictures:
            picture.write_bytes(drawing.saved(plots.sweep(found), "png"))
            stamp(picture)
    return found, files


def _read_axis(written: str) -> tuple[str, list[float]]:
    """`k=1,2,5`, or as in MATLAB `k=start:step:end` and `k=start:end`."""
    name, equals, values = (part.strip() for part in written.partition("="))
    if not equals or values.count(":") > 2:
        raise InputError(f"`{written}` is no axis of the grid. Write NAME=START:STEP:END, or NAME=1,2,5.")
    numbers = [read_constant(part, name) for part in values.split(":" if ":" in values else ",")]
    if ":" not in values:
        return name, list(map(float, numbers))
    start, step, end = numbers if len(numbers) == 3 else (numbers[0], sp.S.One, numbers[1])
    if step == 0 or not 0 <= (end - start) / step < MOST_POINTS:
        raise InputError(f"the step must lead from the start to the end, in under {MOST_POINTS:,} steps.", name)
    return name, _steps(start, step, int((end - start) / step))


def _ranges(result: Result) -> dict[str, list[float]]:
    ranges = {name: each.range for design in result.designs for name, each in design.plant.parameters.items()}
    grid = {
        name: _steps(ends[0], (ends[1] - ends[0]) / _STEPS_IN_A_RANGE, _STEPS_IN_A_RANGE)
        for name, ends in ranges.items()
        if ends and ends[0] != ends[1]
    }
    if not grid:
        raise InputError("no parameter has a `range`. Say what to sweep, such as k=1:0.5:10.")
    return grid


def _steps(start: sp.Expr, step: sp.Expr, count: int) -> list[float]:
    """Each is the float nearest to its decimal, so that a singular value on the grid is met exactly."""
    start, step = (each if each.is_Rational else sp.Rational(each.evalf(30)) for each in (start, step))
    return [(start.p * step.q + k * step.p * start.q) / (start.q * step.q) for k in range(count + 1)]
