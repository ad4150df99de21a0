"""A design's matrices at full precision: as MATLAB literals, and as a MAT-file."""

import io
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.base import Design
from designkit.design.fixed_gain import FixedGainDesign
from designkit.design.observer import Observer
from designkit.design.point_working import point_numbers
from designkit.result import Result

_ABOUT_THE_POINT = "% The operating point. In these equations u, y and x_hat are deviations from it."


def listing(observer: Observer) -> str:
    """Every number that the observer's equations need, to the last bit."""
    try:
        observer.require_numbers()
    except DesignError:
        return ""
    named = _model(observer) | {"L": observer.gain_value} | observer.extra_gains()
    lines = [_literal(name, matrix) for name, matrix in named.items()]
    if point := _point(observer):
        lines += ["", _ABOUT_THE_POINT, *(_literal(name, column) for name, column in point.items())]
    if system := _as_one_system(observer):
        advanced = "q_next" if observer.model.discrete else "dq/dt"
        lines += ["", f"% As one system: {advanced} = Ao*q + Bo*[u; y], and x_hat = Co*q + Do*[u; y]"]
    return "\n".join([*lines, *(_literal(name, matrix) for name, matrix in system.items())])


def mat_file(result: Result) -> bytes:
    """Raises DesignError where a gain has no numbers."""
    import scipy.io

    if not result.designs:
        raise DesignError("There are no gains to save: the design has neither an observer nor a controller.")
    plant, first = result.plant, result.designs[0]
    variables: dict[str, Any] = {
        each.letter: each.gain_value for each in result.designs if isinstance(each, FixedGainDesign)
    }
    variables |= {name: matrix for design in result.designs for name, matrix in design.other_matrices().items()}
    signals = {"states": plant.states, "inputs": plant.inputs, "outputs": plant.outputs}
    if first.uses_linear_model and not first.model.missing(*first.model.expressions):
        variables |= _model(first) | (_as_one_system(result.observer) if isinstance(result.observer, Observer) else {})
        variables |= _point(first)
    if result.observer:
        variables |= {"form": result.observer.form, "measure_every": float(result.observer.measure_every)}
        variables |= {"noise": result.observer.noise_reading} if result.observer.noise_reading else {}
        signals["estimates"] = result.observer.estimates
    if result.observer and (assumed := result.observer.assumptions):
        variables |= {"initial_estimate": assumed.estimate, "initial_covariance": assumed.covariance, "R": assumed.R}
    variables |= {kind: np.array(names, dtype=object) for kind, names in signals.items()}
    period = (first.model.seconds or -1.0) if first.model.discrete else 0.0  # as MATLAB's `ss` takes it
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables | {"Ts": period, "verdict": result.verdict}, oned_as="column")
    return buffer.getvalue()


def _model(design: Design) -> dict[str, Array]:
    model = design.model
    names = [*(letter.translate(dict.fromkeys(b"\\{}")) for letter in model.letters), "C", "D"]
    return {name: matrix for name, matrix in zip(names, model.floats, strict=False) if matrix.size}


def _point(design: Design) -> dict[str, Array]:
    """An observer on the equations takes physical values, and needs no point."""
    return {} if isinstance(design, Observer) and design.follows_equations else point_numbers(design.model)


def _as_one_system(observer: Observer) -> dict[str, Array]:
    matrices = observer.realization()._asdict() if observer.is_one_system else {}
    return {f"{name}o": matrix for name, matrix in matrices.items()}


def _literal(name: str, matrix: Array) -> str:
    rows = (" ".join(repr(entry + 0.0).removesuffix(".0") for entry in row) for row in matrix.tolist())
    return f"{name} = [{'; '.join(rows)}];"
