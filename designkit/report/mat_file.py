"""A design's matrices as a MAT-file."""

import io
from typing import Any

import numpy as np

from designkit.core.errors import DesignError
from designkit.design.fixed_gain import FixedGainDesign
from designkit.design.observer import Observer
from designkit.report.listings import as_one_system, model_matrices, operating_point
from designkit.result import Result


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
        variables |= model_matrices(first) | operating_point(first)
        variables |= as_one_system(result.observer) if isinstance(result.observer, Observer) else {}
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
