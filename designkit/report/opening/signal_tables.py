"""Gains, and other numbers from signal to signal, as labelled tables that fit the page."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import Table
from designkit.core.formatting import notation, text
from designkit.design.gain import Gain
from designkit.model.plant import Plant
from designkit.report.table_widths import in_blocks
from designkit.result import Result

_MOST_ROWS, _MOST_COLUMNS = 5, 4  # of a gain that is shown as a matrix; a single row or column may be as long as either
MOST_ENTRIES = 3000


class ShownGain(NamedTuple):
    """A small gain is one of the `equations`, and a large one is `tables`."""

    heading: str
    equations: list[str]
    tables: list[Table]
    legend: str


def labels(plant: Plant, names: Sequence[str]) -> list[str]:
    """Each name with its unit, where it has one."""
    return [f"`{name}` [{unit}]" if (unit := plant.unit_of(name)) else f"`{name}`" for name in names]


def gain_table(gain: Gain, plant: Plant, digits: int = 6) -> Table:
    """Of a gain with numbers."""
    assert gain.value is not None
    return as_table(gain, np.char.mod(f"%.{digits}g", gain.value + 0.0), plant)


def as_table(gain: Gain, cells: Array, plant: Plant) -> Table:
    """Text for each entry, under the gain's labels. A wide gain is transposed, to run down the page."""
    wide = len(gain.columns) > max(_MOST_COLUMNS, len(gain.rows))
    rows, columns, cells = (gain.columns, gain.rows, cells.T) if wide else (gain.rows, gain.columns, cells)
    labelled = [(name, *row) for name, row in zip(labels(plant, rows), cells.tolist(), strict=True)]
    return Table((f"{gain.letter} transposed" if wide else "", *labels(plant, columns)), labelled)


def units_sentence(gain: Gain, result: Result) -> str:
    """Nothing where no unit is declared."""
    if not any(map(result.plant.unit_of, (*gain.rows, *gain.columns))):
        return ""
    if gain.letter == "K":
        return "Each entry is in its input's unit per its state's."
    if gain.letter == "N":
        return "Each entry is in its input's unit per its reference's."
    observer = result.fixed_gain_observer
    # The reduced-order observer adds L y to its estimate, where the others add it to the estimate's rate.
    rate = observer and observer.form == "continuous" and observer.structure.rows == observer.estimates
    return f"Each entry is in its state's unit per its output's{', and per second' if rate else ''}."


def shown_gain(gain: Gain, result: Result) -> ShownGain:
    plant, units, (rows, columns) = result.plant, units_sentence(gain, result), (len(gain.rows), len(gain.columns))
    declared = [
        f"`{name}` in {unit}" for name in dict.fromkeys(gain.rows + gain.columns) if (unit := plant.unit_of(name))
    ]
    listed = f"Units: {text.listed(declared)}." if declared else ""
    if max(rows, columns) <= _MOST_ROWS and min(rows, columns) < _MOST_COLUMNS:
        return ShownGain(gain.heading, gain.equations, [], _joined(gain.legend, listed, units))
    heading, after = (
        f"{gain.heading} {gain.letter}",
        [units, f"Poles: {gain.poles}." if gain.poles else "", gain.remark],
    )
    if gain.value is None:
        return ShownGain(heading, _labelled_formulas(gain), [], _joined(other_entries(gain), listed, *after))
    if rows * columns > MOST_ENTRIES:
        elsewhere = f"Its {rows}×{columns} entries are in the JSON and the MAT-file."
        return ShownGain(heading, [], [], _joined(elsewhere, *after))
    formulas = "" if gain.formula is None else "Its closed form is in the derivation."
    return ShownGain(heading, [], in_blocks(gain_table(gain, plant)), _joined(formulas, *after))


def _labelled_formulas(gain: Gain) -> list[str]:
    """The named quantities, and then each entry that is not zero."""
    short = gain.short
    assert short is not None
    places = itertools.product(map(notation.name, gain.rows), map(notation.name, gain.columns))
    entries = [
        rf"{gain.letter}[{row},\, {column}] = {short.as_latex(entry)}"
        for (row, column), entry in zip(places, short.entries.flat, strict=True)
        if entry != 0
    ]
    return [*map(short.equation, short.lines), *entries]


def other_entries(gain: Gain) -> str:
    """Where no table of numbers shows them."""
    unseen = gain.value is None and gain.formula is not None and any(entry == 0 for entry in gain.formula.flat)
    return "The other entries are zero." if unseen else ""


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
