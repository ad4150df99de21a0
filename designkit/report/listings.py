"""A design's matrices to the last bit, as code to paste into NumPy or MATLAB."""

import keyword
import re
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp
from sympy.printing.numpy import NumPyPrinter

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.findings import Listing
from designkit.core.formatting import text
from designkit.design.base import Design
from designkit.design.control.compensator import Compensator
from designkit.design.gain import Gain
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.design.point_working import point_numbers

_LINE = 92  # characters, which fit across A4
_ABOUT_THE_POINT = "In the equations, u, y and x_hat are deviations from the operating point x0, u0, y0."
_IMPORT = "import numpy as np"


def of_gain(gain: Gain) -> list[Listing]:
    """Its numbers; or, where parameters have no values, its formula."""
    if gain.value is not None:
        return [_listing(gain.letter, {gain.letter: gain.value})]
    if gain.formula is None or any(map(text.is_long, gain.formula.flat)):
        return []
    return _formula_listing(gain.letter, gain.formula)


def of_observer(observer: ObserverDesign) -> list[Listing]:
    """Every matrix that its equations use. One that predicts with the plant's equations uses none of the plant's."""
    if assumed := observer.assumptions:
        matrices = {"x0": assumed.estimate[:, None], "P0": assumed.covariance, "Q": assumed.Q, "R": assumed.R}
        size = "a spectral density" if assumed.white else "a covariance per sample"
        remark = f"Q is {size}: of the noise through each disturbance, and then of that on each estimate."
        if assumed.following:
            remark += f" What follows the signals, in {text.listed(assumed.following)}, is given as it is at the start."
        return [_listing("the start and the noise", matrices, remark)]
    if not isinstance(observer, Observer):
        return []
    try:
        observer.require_numbers()
    except DesignError:
        return []
    plant = {} if observer.follows_equations else model_matrices(observer)
    point = operating_point(observer)
    matrices = plant | {"L": observer.gain_value} | observer.extra_gains() | point
    found = [_listing("the observer's matrices", matrices, _ABOUT_THE_POINT if point else "")]
    if system := as_one_system(observer):
        advanced = "q_next" if observer.model.discrete else "dq/dt"
        remark = f"{advanced} = Ao q + Bo [u; y], and the estimate is Co q + Do [u; y]."
        found.append(_listing("the observer as one system", system, remark))
    return found


def of_compensator(compensator: Compensator) -> list[Listing]:
    if compensator.obstacle:
        return []
    observer = compensator.linear.observer
    matrices = {f"{letter}c": matrix for letter, matrix in compensator.realization()._asdict().items()}
    advanced = "q_next" if observer.model.discrete else "dq/dt"
    remark = f"{advanced} = Ac q + Bc y, and u = -(Cc q + Dc y)."
    remark += f" The sample time is {observer.model.seconds!r} s." if observer.model.seconds else ""
    goals = compensator.controller.goals
    left_out = [
        "the filter's changing gain" if compensator.has_a_filter else observer.nonlinear_part,
        "the references" if goals.references else "",
        "the limits" if goals.limits else "",
    ]
    remark += f" This leaves out {text.listed(filter(None, left_out))}." if any(left_out) else ""
    return [_listing("the compensator", matrices, remark)]


def model_matrices(design: Design) -> dict[str, Array]:
    model = design.model
    names = [*(re.sub(r"\W", "", letter) for letter in model.letters), "C", "D"]
    return {name: matrix for name, matrix in zip(names, model.floats, strict=False) if matrix.size}


def operating_point(design: Design) -> dict[str, Array]:
    """An observer on the equations takes physical values, and needs no point."""
    return {} if isinstance(design, Observer) and design.follows_equations else point_numbers(design.model)


def as_one_system(observer: Observer) -> dict[str, Array]:
    matrices = observer.realization()._asdict() if observer.is_one_system else {}
    return {f"{name}o": matrix for name, matrix in matrices.items()}


def _listing(title: str, matrices: Mapping[str, Array], remark: str = "") -> Listing:
    rows = {
        name: [[repr(float(entry) + 0.0) for entry in row] for row in np.atleast_2d(matrix)]
        for name, matrix in matrices.items()
        if matrix.size
    }
    numpy = [_IMPORT, *_comment("#", remark), *(_numpy(name, cells) for name, cells in rows.items())]
    matlab = [*_comment("%", remark), *(_matlab(name, cells) for name, cells in rows.items())]
    return Listing(title, {"NumPy": "\n".join(numpy), "MATLAB": "\n".join(matlab)})


def _formula_listing(letter: str, formula: Array) -> list[Listing]:
    symbols = sorted({symbol for entry in formula.flat for symbol in entry.free_symbols}, key=str)
    names = _identifiers([symbol.name for symbol in symbols])
    renamed = {symbol: sp.Symbol(name) for symbol, name in zip(symbols, names, strict=True)}
    entries = [[entry.xreplace(renamed) for entry in row] for row in formula]
    try:
        in_numpy = [[NumPyPrinter().doprint(entry).replace("numpy.", "np.") for entry in row] for row in entries]
        in_matlab = [[sp.octave_code(entry, strict=True) for entry in row] for row in entries]
    except NotImplementedError:  # a function that the language lacks
        return []
    remark = f"First give values to {text.listed(names)}."
    numpy = [_IMPORT, *_comment("#", remark), _numpy(letter, in_numpy)]
    matlab = [*_comment("%", remark), _matlab(letter, in_matlab)]
    return [Listing(letter, {"NumPy": "\n".join(numpy), "MATLAB": "\n".join(matlab)})]


def _identifiers(names: Sequence[str]) -> list[str]:
    """Distinct names that both languages allow, and that are otherwise the user's own."""
    found: list[str] = []
    for name in names:
        plain = re.sub(r"\W", "_", "".join(text.greek_name(letter) or letter for letter in name), flags=re.ASCII)
        plain = plain if plain[0].isalpha() else f"p{plain}"
        while keyword.iskeyword(plain) or plain in ("np", "end", *found):
            plain += "_"
        found.append(plain)
    return found


def _comment(sign: str, remark: str) -> list[str]:
    return [f"{sign} {line}" for line in textwrap.wrap(remark, _LINE - 2)]


def _numpy(name: str, rows: list[list[str]]) -> str:
    lines = ["    [" + ",\n     ".join(_filled(row)) + "]," for row in rows]
    short = f"{name} = np.array([{', '.join(line.strip(' ,') for line in lines)}])"
    return short if len(short) <= _LINE else "\n".join([f"{name} = np.array([", *lines, "])"])


def _matlab(name: str, rows: list[list[str]]) -> str:
    lines = [", ...\n      ".join(_filled([cell.removesuffix(".0") for cell in row])) for row in rows]
    short = f"{name} = [{'; '.join(lines)}];"
    return short if len(short) <= _LINE else "\n".join([f"{name} = [", *(f"    {line};" for line in lines), "];"])


def _filled(cells: list[str]) -> list[str]:
    """A row's entries, as many to a line as fit."""
    lines = [cells[0]]
    for cell in cells[1:]:
        if len(lines[-1]) + len(cell) > _LINE - 14:
            lines.append(cell)
        else:
            lines[-1] += f", {cell}"
    return lines
