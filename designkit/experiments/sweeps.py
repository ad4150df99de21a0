"""Gains, poles and margins over a grid of parameter values."""

import csv
import functools
import itertools
import math
import os
import pickle
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose, under
from designkit.core.formatting import text
from designkit.design.control.compensator import Compensator
from designkit.design.control.controller import Controller
from designkit.design.gain_function import real_array
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.sweep_points import LOOP_MARGINS, Evaluator, LoopEvaluator, LoopPoints, Points
from designkit.experiments.tasks import check_executor, mapped, progress
from designkit.io.writing import replacing

MOST_POINTS = 10**7
_MOST_NUMBERS = 2 * 10**8
_ROWS_AT_ONCE = 4096
_ONE_AT_A_TIME = threading.Lock()  # python-flint's working precision is the whole process's
Masked = np.ma.MaskedArray[Any, Any]
Evaluators = list[Evaluator | LoopEvaluator]
Designs = Sequence[Observer | Controller]


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` found. Each array's first axes are the grid's, and what does not exist at a point is masked.

    Attributes
    ----------
    grid : dict
        The values of each parameter, in the order of the axes.
    gains : dict
        ``"L"`` and ``"K"``, as far as the design has them.
    poles : dict
        Of the ``"observer"`` and the ``"controller"``, slowest first, in floating point.
    margins : dict
        For the ``"observer"`` and the ``"controller"``, the slowest pole's distance from the stability boundary, which
        is negative beyond it. And the ``"observability"`` and ``"controllability"`` margins of the pairs on which the
        gains act. With `loop_margins`, ``"phase (INPUT)"`` in degrees, and the factors ``"upper gain (INPUT)"`` and
        ``"lower gain (INPUT)"``. These are measurements.
    singular : array of bool
        Where a gain does not exist, or its closed form is singular.
    recomputed : int
        How many gains, or their poles, were computed again in ball arithmetic, as floating point fell short.
    """

    grid: dict[str, Array]
    gains: dict[str, Masked]
    poles: dict[str, Masked]
    margins: dict[str, Masked]
    singular: Array
    recomputed: int
    _labels: dict[str, tuple[tuple[str, ...], tuple[str, ...]]]

    def __repr__(self) -> str:
        points = f"{self.singular.size:,} point{'s' if self.singular.size != 1 else ''} over {text.named(self.grid)}"
        return f"{points}: {self.singular.sum():,} singular, {self.recomputed:,} recomputed for accuracy"

    @property
    def columns(self) -> dict[str, Masked]:
        """Each quantity over the grid, by its heading in the table, such as ``"L[omega, angle]"``."""
        found = self.gain_entries | {f"{name} margin": margin for name, margin in self.margins.items()}
        for name, poles in self.poles.items():
            for k in range(poles.shape[-1]):
                found |= {
                    f"{name} pole {k + 1} real": poles[..., k].real,
                    f"{name} pole {k + 1} imag": poles[..., k].imag,
                }
        return found

    @property
    def gain_entries(self) -> dict[str, Masked]:
        return {
            f"{letter}[{row}, {column}]": self.gains[letter][..., i, j]
            for letter, (rows, columns) in self._labels.items()
            for i, row in enumerate(rows)
            for j, column in enumerate(columns)
        }

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the sweep as a table, with a row for each point of the grid.

        The last parameter changes fastest. A cell is empty where its quantity does not exist.

        Parameters
        ----------
        path : str or path
            The CSV file to write. An existing one is replaced.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> from pathlib import Path
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> dk.sweep(dk.place_observer(plant, ["-w", "-w"]), {"w": [5, 10]}).write_csv("gains.csv")
        >>> len(Path("gains.csv").read_text().splitlines())
        3
        """
        with replacing(Path(path)) as (draft,):
            self.write_table(draft)

    def write_table(self, path: Path) -> None:
        columns = self.columns
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow([*self.grid, "singular", *columns])
            for places in _places(self.singular.shape, _ROWS_AT_ONCE):
                cells = [*_values(self.grid, places).values(), self.singular[places].astype(int)]
                cells += [column[places] for column in columns.values()]
                writer.writerows(zip(*(each.tolist() for each in cells), strict=True))


def sweep(
    design: Observer | Controller | Compensator,
    grid: Mapping[str, Any],
    *,
    loop_margins: bool = False,
    executor: Executor | None = None,
) -> Sweep:
    """Compute a design's gains, poles and margins over a grid of parameter values.

    A gain with a formula is evaluated on whole arrays. A design without one, such as a Kalman filter, is made again at
    each point. The results are measurements in floating point, and nothing is proved.

    Parameters
    ----------
    design : Observer, Controller or Compensator
        The design to evaluate.
    grid : mapping
        For each parameter's name, a list or an array of values that respect its declared sign and range. Every
        combination is a point.
    loop_margins : bool, optional
        Whether to measure a compensator's gain and phase margins too. That designs it again at every point.
    executor : concurrent.futures.Executor, optional
        Where to do the work. The results are the same for any number of workers.

    Returns
    -------
    Sweep
        The results, as masked arrays whose first axes are the grid's.

    Raises
    ------
    InputError
        If the grid is malformed or too large, or `loop_margins` is set for a design that is no compensator.

    Examples
    --------
    The gain does not exist at k = 0, where the plant is unobservable:

    >>> import designkit as dk
    >>> observer = dk.place_observer(dk.Plant("[0 k; 0 0]", C="[1 0]"), [-1, -1])
    >>> found = dk.sweep(observer, {"k": [0, 1, 2]})
    >>> found.singular.tolist(), found.gains["L"][2].tolist()
    ([True, False, False], [[2.0], [0.5]])
    """
    if isinstance(design, ObserverDesign) and not isinstance(design, Observer):
        raise InputError("a sweep needs a constant gain, which this method does not have.", "observer.method")
    if not isinstance(design, Observer | Controller | Compensator):
        raise InputError(
            f"expected an Observer, a Controller or a Compensator, not a {type(design).__name__}.", "design"
        )
    check_executor(executor)
    parts = [design.observer, design.controller] if isinstance(design, Compensator) else [design]
    designs: Designs = [part for part in parts if isinstance(part, Observer | Controller)]
    if loop_margins and len(designs) < 2:
        raise InputError("needs an observer with a constant gain, and a controller.", "loop_margins")
    axes = _read_grid(grid, designs)
    shape, evaluators = tuple(map(len, axes.values())), _evaluators(designs, list(axes), loop_margins)
    size = min(each.chunk for each in evaluators)
    work = functools.partial(_evaluate, evaluators)
    if executor is not None:
        work = functools.partial(_evaluate_sent, pickle.dumps((designs, list(axes), loop_margins)))
    found, total = [_Collected() for _ in evaluators], math.prod(shape)
    answers = mapped(work, (_values(axes, places) for places in _places(shape, size)), executor)
    with progress("Sweeping", total, long=total > 20 * size) as advance:
        for start, answer in zip(range(0, total, size), answers, strict=True):
            for whole, points in zip(found, answer, strict=True):
                whole.add(points, start, total)
            advance(min(size, total - start))
    return _assembled(axes, designs, found)


def _read_grid(grid: Any, designs: Designs) -> dict[str, Array]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('expected a mapping from parameters to their values, such as {"k": [1, 2, 3]}.', "grid")
    parameters, axes = {name: each for design in designs for name, each in design.plant.parameters.items()}, {}
    for name, values in grid.items():
        name = choose(str(name), parameters, str(name), exactly=True)
        axes[name] = axis = np.array(real_array(values, name), ndmin=1)
        with under(name):
            if axis.ndim > 1 or not axis.size or not np.isfinite(axis).all():
                raise InputError("expected one list of finite values.")
            for end in (axis.min(), axis.max()):
                parameters[name].with_value(exact.from_number(end))
    each_point = sum(len(each.structure.rows) * (len(each.structure.columns) + 2) for each in designs)
    most = min(MOST_POINTS, _MOST_NUMBERS // (each_point or 1))
    if math.prod(map(len, axes.values())) > most or len(axes) > 30:
        raise InputError(f"has more than {most:,} points, or more than 30 parameters.", "grid")
    return axes


def _places(shape: tuple[int, ...], size: int) -> Iterator[tuple[Array, ...]]:
    total = math.prod(shape)
    return (np.unravel_index(np.arange(start, min(start + size, total)), shape) for start in range(0, total, size))


def _values(axes: Mapping[str, Array], places: tuple[Array, ...]) -> dict[str, Array]:
    return {name: axis[place] for (name, axis), place in zip(axes.items(), places, strict=True)}


def _evaluators(designs: Designs, names: list[str], loop_margins: bool) -> Evaluators:
    own: Evaluators = [Evaluator(each, names) for each in designs]
    observer, controller = designs[0], designs[-1]
    if loop_margins and isinstance(observer, Observer) and isinstance(controller, Controller):
        own.append(LoopEvaluator(observer, controller))
    return own


def _evaluate(evaluators: Evaluators, values: dict[str, Array]) -> list[Points | LoopPoints]:
    return [each(values) for each in evaluators]


def _evaluate_sent(sent: bytes, values: dict[str, Array]) -> list[Points | LoopPoints]:
    with _ONE_AT_A_TIME:
        return _evaluate(_received(sent), values)


@functools.lru_cache(maxsize=1)
def _received(sent: bytes) -> Evaluators:
    """A design travels as its recipe, which `sweep` pickled. Each worker follows it once."""
    return _evaluators(*pickle.loads(sent))


class _Collected:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.recomputed = 0

    def add(self, points: Points | LoopPoints, start: int, total: int) -> None:
        parts = points[:-1]
        self.arrays = self.arrays or [np.empty((total, *part.shape[1:]), part.dtype) for part in parts]
        for array, part in zip(self.arrays, parts, strict=True):
            array[start : start + len(part)] = part
        self.recomputed += points.recomputed


def _assembled(axes: dict[str, Array], designs: Designs, found: list[_Collected]) -> Sweep:
    shape = tuple(map(len, axes.values()))
    gains, poles, margins, labels, singular = {}, {}, {}, {}, np.zeros(shape, dtype=bool)
    for design, collected in zip(designs, found, strict=False):
        letter, arrays = design.letter, (each.reshape(*shape, *each.shape[1:]) for each in collected.arrays)
        owner, reach = ("observer", "observability") if letter == "L" else ("controller", "controllability")
        gains[letter], poles[owner], margins[owner], margins[reach] = map(_masked, arrays)
        labels[letter] = design.gain_labels[1:]
        singular |= np.ma.getmaskarray(gains[letter]).any(axis=(-1, -2))
    for loop in found[len(designs) :]:
        for (i, name), (j, kind) in itertools.product(enumerate(designs[0].plant.inputs), enumerate(LOOP_MARGINS)):
            margins[f"{kind} ({name})"] = _masked(loop.arrays[0][:, i, j].reshape(shape))
    return Sweep(axes, gains, poles, margins, singular, sum(each.recomputed for each in found), labels)


def _masked(array: Array) -> Masked:
    return np.ma.MaskedArray(array, np.isnan(array), fill_value=np.nan)
