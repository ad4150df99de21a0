"""A simulation in words and tables, shared by the terminal summary and the report."""

import math
from collections.abc import Iterable

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import Table
from designkit.core.formatting import text
from designkit.experiments.performance import Performance
from designkit.experiments.simulate import Simulation

MOST_STATES = 6
_KINDS_OF_ERROR = ("RMS error, whole run", "RMS error, second half", "Mean error, whole run")
_LABELS = {
    "observer": "this design",
    "luenberger": "Luenberger",
    "kalman": "Kalman",
    "extended_kalman": "extended Kalman",
    "iterated_constrained": "iterated constrained",
    "adaptive_kalman": "adaptive Kalman",
}


def label(name: str) -> str:
    return _LABELS.get(name, name)


def title(simulation: Simulation, number: int) -> str:
    return simulation.name or f"Scenario {number}"


def description(simulation: Simulation) -> str:
    experiment, options = simulation.experiment, simulation.options
    loop = "closed" if experiment.is_closed else "open"
    parts = [f"{text.count(simulation.runs, 'run')} of {simulation.times[-1]:.6g} s in {loop} loop"]
    if simulation.is_linearised or simulation.truth == "equations":
        parts[0] += " on the plant's linearisation" if simulation.is_linearised else " on the plant's equations"
    parts += [f"continuous white noise, `{key}`" for key in ("Q_density", "R_density") if options[key] is not None]
    noise = experiment.noise
    if options["as_assumed"]:
        given = [key for key in ("Q", "R", "input_noise", "initial_state") if options[key] is not None]
        parts.append(
            "the noise and the spread of starts that the filter assumes"
            + (f", but for {text.named(given)}" if given else "")
        )
    elif noise.Q.any() or noise.R.any():
        kind = "uniform" if noise.uniform else "Gaussian"
        parts.append(f"{kind} noise with Q = {_covariance(noise.Q)} and R = {_covariance(noise.R)} per sample")
    if noise.on_inputs.any() and not options["as_assumed"]:
        parts.append(f"noise of {_covariance(noise.on_inputs)} on the inputs' readings")
    if options["as_assumed"] and options["inputs"] is None and experiment.inputs.size:
        parts.append("inputs at rest")
    if noise.on_A.any():
        parts.append(f"a random ΔA with deviations up to {noise.on_A.max():.3g}")
    if values := options["true_parameters"]:
        parts.append(f"a true plant with {text.listed(f'{name} = {value}' for name, value in values.items())}")
    parts += [f"the observer's schedule is given {text.named(simulation.told)}"] if simulation.told else []
    parts += [f"unknown {key}" for key in ("disturbances", "faults") if options[key] is not None]
    parts += ["limited inputs"] if experiment.limits is not None else []
    if options["bounds"] is not None and not isinstance(options["bounds"], list | tuple | dict):
        parts.append(f"bounds of ±{options['bounds']}")
    parts += [f"seed {simulation.seed}"] if noise else ["no noise"]
    return f"{'; '.join(parts)}."


def notes(simulation: Simulation) -> list[str]:
    tuned = [each.note.replace("It", f"The {label(name)} rival", 1) for name, each in simulation.items() if each.note]
    return [*tuned, *own_warnings(simulation)]


def own_warnings(simulation: Simulation) -> list[str]:
    """Without those that stand beside the verdict."""
    return [each for each in simulation.warnings if each not in simulation.serious_warnings]


def tables(simulation: Simulation) -> list[Table]:
    """Each heading says what its figures are, and over which window of time."""
    errors = _comparisons(simulation) if len(simulation) > 1 else [_by_state(simulation)]
    return [*errors, *_transients(simulation)]


def _comparisons(simulation: Simulation) -> list[Table]:
    """A table for each kind of error, with a row for each estimator."""
    states = [f"`{state}`" for state in simulation.names[:MOST_STATES]]
    errors = {label(name): _errors(performance) for name, performance in simulation.items()}
    return [
        Table((kind, *states), [(name, *cells[index][:MOST_STATES]) for name, cells in errors.items()])
        for index, kind in enumerate(_KINDS_OF_ERROR)
    ]


def _by_state(simulation: Simulation) -> Table:
    rows = zip((f"`{state}`" for state in simulation.names), *_errors(simulation["observer"]), strict=True)
    return Table(("Estimate", *_KINDS_OF_ERROR), list(rows))


def _errors(performance: Performance) -> tuple[list[str], list[str], list[str]]:
    """Each of `_KINDS_OF_ERROR`, state by state."""
    late = [_number(error) for error in performance.late_rms]
    mean = [_number(error, "+.2g") for error in performance.mean_error]
    return list(_with_intervals(performance)), late, mean


def _transients(simulation: Simulation) -> list[Table]:
    starts_wrong = bool(simulation.experiment.start_error)
    updating = any(performance.updates.any() for performance in simulation.values())
    headings = ["Estimator"]
    headings += ["Settling time", "Peak of the error"] if starts_wrong else []
    headings += ["Updates per sample"] if updating else []
    rows = []
    for name, performance in simulation.items():
        row = [label(name)]
        if starts_wrong:
            row.append("not settled" if performance.settling_time is None else f"{performance.settling_time:.3g} s")
            row.append("" if performance.peaking is None else f"×{_number(performance.peaking)}")
        if updating:
            row.append(f"{performance.updates.mean():.2g}" if performance.updates.any() else "")
        rows.append(tuple(row))
    return [Table(tuple(headings), rows)] if starts_wrong or updating else []


def consistency_sentences(simulation: Simulation) -> list[str]:
    """For a filter that keeps a covariance."""
    if (measured := simulation["observer"].consistency) is None:
        return []
    figures = measured.to_dict()
    if measured.diverged is None:
        return ["No run could be judged."]
    left_out = f" That leaves out the {text.percent(measured.unjudged)} whose true state went out of bounds."
    sentences = [f"Diverged: {text.percent(measured.diverged)} of the runs.{left_out if measured.unjudged else ''}"]
    for key, meaning in (("nees", "the errors against P"), ("nis", "the innovations against S")):
        if each := figures[key]:
            low, high = each["band"]
            within = "consistent" if each["inside"] >= 0.5 else "right only on average"
            verdict = "overconfident" if each["mean"] > high else "cautious" if each["mean"] < low else within
            sentences.append(
                f"{key.upper()}, {meaning}: {verdict}. It averages {each['mean']:.3g}, and its 95% band is "
                f"{low:.3g} to "
                f"{high:.3g}; {each['inside']:.0%} of the instants lie inside."
            )
    return sentences


def _with_intervals(performance: Performance) -> Iterable[str]:
    for state, rmsi in enumerate(performance.rmsi):
        ends = [] if performance.rmsi_interval is None else performance.rmsi_interval[state]
        yield _number(rmsi) + (f" ± {np.abs(ends - rmsi).max():.1g}" if len(ends) and math.isfinite(rmsi) else "")


def _number(value: float, form: str = ".3g") -> str:
    return format(value, form) if math.isfinite(value) else "∞"


def _covariance(matrix: Array) -> str:
    if np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix))):
        return f"{matrix[0, 0]:.3g}{' I' if matrix[0, 0] and len(matrix) > 1 else ''}"
    return f"[diagonal {', '.join(f'{entry:.3g}' for entry in np.diag(matrix)[:MOST_STATES])}]"
