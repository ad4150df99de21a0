"""No key of a design file is dropped in silence: with every method it changes the result, or is refused, or is named.

The keys come from the schema, so a new one fails here until it has a sample.
"""

import functools
import io
import json
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import designkit as dk
from designkit.workflows.json_schema import json_schema
from designkit.workflows.study import _with_simulations, design_and_prove

SCHEMA = json_schema()["properties"]
SAMPLED = {"sample_time": 0.1}
POLES = {"poles": {"natural_frequency": 4, "damping": 0.8}}
NOISE = {"Q": 1, "R": 0.01}
METHODS = {
    "observer": {
        "place": POLES | SAMPLED,
        "kalman": NOISE | SAMPLED,
        "given": {"L": [[0.5], [0.25]]} | SAMPLED,
        "reduced": POLES | SAMPLED,
        "constrained": {"bounds": 0.1, "W": 1, "max_updates": 1} | SAMPLED,
        "unknown_input": SAMPLED,
        "lmi": {"decay_rate": 2} | SAMPLED,
        "extended_kalman": NOISE | SAMPLED,
    },
    "controller": {"place": POLES, "lqr": {"Q": 1, "R": 1}, "given": {"K": [[1, 1]]}},
}
EQUATIONS = {"equations": ["x' = v - x", "v' = u - k*v"], "measurements": {"y": "x"}}
MATRICES = {"A": "[-1 1; 0 -k]", "B": "[0; 1]", "C": "[1 0]"}
LOG = "t,late,y,other,u\n0,5,1,0,0\n0.1,5.1,1,1,1\n0.3,5.3,3,0,4\n0.4,5.4,2,1,1\n"
SCENARIO = {"duration": 0.4, "runs": 2}


def sample(value, **beside):
    """A key's value, and the tables' other keys that it needs to have a meaning. None there removes a key."""
    return value, beside


def only(kind, **keys):
    """Keys that make the plant one of another kind."""
    return dict.fromkeys(EQUATIONS) | kind | keys


DISTURBED = {"equations": ["x' = v - x", "v' = u - k*v + w"]}
FAULTY = {"measurements": {"y": "x + n"}}
TWO_SENSORS = only({"A": "[-1 1 0 1; 0 -2 1 0; 1 1 -3 2; 1 0 0 -4]", "C": "[1 0 0 0; 0 0 1 0]"})
CURVED = {"measurements": {"y": "x + sin(x)/10"}}
RANGED = {"k": {"value": 2, "range": [1.9, 2.1]}}
FITTING = {"parameters": ["k"], "starts": 1}
SAMPLES = {
    "format": sample(2),
    "budget": sample(1, plant={"measurements": {"y": "x + max(x, -1) + min(v, 1)/9"}}),
    "parameters.value": sample(3),
    "parameters.range": sample([1.9, 2.1]),
    "parameters.varying": sample(True, parameters=RANGED),
    "parameters.positive": sample(True, parameters={"k": {"value": -2}}, plant=only(MATRICES, A="[-1 1; 0 k]")),
    "plant.equations": sample(["x' = 2*v - x", "v' = u - k*v"]),
    "plant.measurements": sample({"y": "2*x"}),
    "plant.operating_point": sample({"x": 1, "v": 1, "u": 2}, deployment={"signals": "absolute"}),
    "plant.dt": sample(0.5, plant=only(MATRICES), observer={"sample_time": None}),
    "plant.tables": sample(
        {"f": {"x": [-9, 9], "y": [-1, 2]}},
        plant={"measurements": {"y": "f(x)"}, "tables": {"f": {"x": [-9, 9], "y": [-1, 1]}}},
    ),
    "plant.states": sample(["v", "x"]),
    "plant.inputs": sample(["w", "u"], plant=DISTURBED | {"inputs": ["u", "w"]}),
    "plant.outputs": sample(["angle"], plant=only(MATRICES)),
    "plant.disturbances": sample(["w"], plant=DISTURBED),
    "plant.faults": sample(["n"], plant=FAULTY),
    "plant.input_delay": sample(0.1),
    "plant.output_delay": sample(0.1),
    "plant.region": sample({"x": [1e17, 1e17 + 1000], "v": [0, 1], "u": [0, 1]}),
    "plant.angles": sample(["x"]),
    "plant.unit_length": sample(["x", "v"], plant={"operating_point": {"x": 0.6, "v": 0.8}}),
    "plant.sensor_range": sample({"y": [0, 2.5]}, log={}),
    "plant.unknown_parameters": sample(["k"]),
    "plant.sensor_bias": sample(["y"]),
    "plant.input_bias": sample(["u"]),
    "plant.transfer_function": sample("1/(s^2 + k*s + 2)", plant=only({"transfer_function": "1/(s^2 + k*s + 1)"})),
    "plant.A": sample("[-1 2; 0 -k]", plant=only(MATRICES)),
    "plant.B": sample("[1; 1]", plant=only(MATRICES)),
    "plant.C": sample("[2 0]", plant=only(MATRICES)),
    "plant.D": sample(1, plant=only(MATRICES)),
    "plant.E": sample("[2 0; 0 1]", plant=only(MATRICES)),
    "plant.F": sample(2, plant=only(MATRICES, F=1), simulation={"faults": 1}),
    "plant.G": sample("[0; 1]", plant=only(MATRICES, G="[1; 1]"), simulation={"disturbances": 1}),
    "sensors.candidates": sample({"speed": "v"}, sensors={"candidates": {"place": "x"}, "keep_outputs": False}),
    "sensors.keep_outputs": sample(False, sensors={"candidates": {"place": "x"}}),
    "deployment.precision": sample("float32"),
    "deployment.signals": sample("absolute", plant={"operating_point": {"x": 1, "v": 1, "u": 2}}),
    "deployment.schedule": sample(["k"], parameters=RANGED),
    "deployment.accuracy": sample(0.01),
    "observer.poles": sample({"natural_frequency": 6, "damping": 0.9}),
    "observer.z_poles": sample([0.1, 0.2], observer={"poles": None}),
    "observer.keep_modes": sample([-2]),
    "observer.sample_time": sample(0.05),
    "observer.form": sample("current"),
    "observer.measure_every": sample(2),
    "observer.tolerance": sample(1e-30, observer=POLES),
    "observer.pins": sample({"x2": {"y2": 0.01}}, plant=TWO_SENSORS | {"dt": 0.1}, observer={"sample_time": None}),
    "observer.algorithm": sample("closed_form", plant=TWO_SENSORS | {"dt": 0.1}, observer={"sample_time": None}),
    "observer.model": sample("nonlinear", plant=CURVED, observer={"model": "linear"}),
    "observer.Q": sample(3, observer=NOISE),
    "observer.R": sample(3, observer=NOISE),
    "observer.Q_density": sample(3, observer={"Q": None}),
    "observer.R_density": sample(3, observer={"R": None}),
    "observer.N": sample([[0.01], [0.02]]),
    "observer.L": sample([[0.25], [0.125]]),
    "observer.bounds": sample(0.3),
    "observer.sensor_std": sample(0.3, observer={"bounds": None}),
    "observer.pole_scale": sample(0.5),
    "observer.H": sample([[0.5], [0.1]], observer={"W": None}),
    "observer.W": sample([[2, 1], [1, 2]]),
    "observer.M": sample(0.5),
    "observer.peaking": sample(3, observer={"W": None}),
    "observer.update_poles": sample([-9, -10], observer={"W": None}),
    "observer.update_scale": sample(0.5, observer={"W": None}),
    "observer.max_updates": sample(2),
    "observer.disturbance_model": sample("ramp", plant=DISTURBED | {"disturbances": ["w"]}),
    "observer.disturbance_rate": sample(1, plant=DISTURBED | {"disturbances": ["w"]}),
    "observer.study_frequency": sample(5, plant=DISTURBED | {"disturbances": ["w"]}),
    "observer.decay_rate": sample(4),
    "observer.input_noise": sample(0.5),
    "observer.initial_estimate": sample([1, 2]),
    "observer.initial_covariance": sample(5),
    "observer.gate": sample(3),
    "observer.state_limits": sample({"x": [-1, 1]}),
    "observer.adaptive": sample(True),
    "observer.substeps": sample(7, plant={"equations": ["x' = v - sin(x)", "v' = u - k*v"]}),
    "observer.may_drift": sample(["x"]),
    "controller.poles": sample([-5, -6]),
    "controller.z_poles": sample([0.1, 0.2], controller={"poles": None}),
    "controller.keep_modes": sample([-2]),
    "controller.sample_time": sample(0.05),
    "controller.tolerance": sample(1e-30),
    "controller.algorithm": sample("robust", plant=only(MATRICES, B="[1 0; 1 1]")),
    "controller.Q": sample(3),
    "controller.R": sample(3),
    "controller.N": sample([[0.1], [0.2]]),
    "controller.K": sample([[2, 1]]),
    "controller.track": sample(["y"]),
    "controller.integral_action": sample(["y"]),
    "controller.limits": sample({"u": [-1, 1]}),
    "controller.computing_delay": sample(1),
    "log.columns": sample({"y": "other"}),
    "log.time_column": sample("late", log={"time_column": "t"}),
    "log.time_unit": sample("ms"),
    "log.interpolate": sample(True),
    "log.skip_repeats": sample(True),
    "fit.parameters": sample(["k"], fit={"noise": True, "starts": 1}),
    "fit.noise": sample(True, fit=FITTING),
    "fit.initial": sample(["x"], fit=FITTING),
    "fit.criterion": sample("simulation", fit=FITTING),
    "fit.skip": sample(9, fit=FITTING),
    "fit.starts": sample(0, fit=FITTING),
    "fit.ranges": sample(0.01, fit=FITTING),
    "simulation.duration": sample(0.6),
    "simulation.time_step": sample(0.01),
    "simulation.initial_state": sample([3, 4]),
    "simulation.initial_estimate": sample([3, 4]),
    "simulation.inputs": sample(1),
    "simulation.references": sample(1, controller={"method": "given", "K": [[1, 1]], "track": ["y"]}),
    "simulation.input_limits": sample(0.5, simulation={"inputs": 1}),
    "simulation.disturbances": sample(1, plant=DISTURBED | {"disturbances": ["w"]}),
    "simulation.faults": sample(1, plant=FAULTY | {"faults": ["n"]}),
    "simulation.Q": sample(1),
    "simulation.R": sample(1),
    "simulation.Q_density": sample(1),
    "simulation.R_density": sample(1),
    "simulation.input_noise": sample(1),
    "simulation.as_assumed": sample(True),
    "simulation.truth": sample("equations", plant=CURVED, simulation={"truth": "linear"}),
    "simulation.noise": sample("uniform", simulation={"R": 1}),
    "simulation.model_noise": sample(0.1),
    "simulation.true_parameters": sample({"k": 3}),
    "simulation.bounds": sample(5),
    "simulation.rivals": sample(["kalman"], simulation={"Q": 1, "R": 1}),
    "simulation.runs": sample(3, simulation={"R": 1}),
    "simulation.seed": sample(1, simulation={"R": 1}),
    "simulation.closed_loop": sample(False, controller={"method": "given", "K": [[1, 1]]}),
    "simulation.scenarios": sample([{"inputs": 1}]),
}
INSTEAD = {  # where the usual sample is the method's only choice, or has the wrong size
    ("deployment.signals", "extended_kalman"): sample("deviation"),
    ("observer.form", "constrained"): sample("predictor"),
    ("observer.z_poles", "reduced"): sample([0.1], observer={"poles": None}),
}
LABELS = {
    "title": "Winch",
    "plant.units": {"x": "furlong"},
    "parameters.unit": "hertz",
    "simulation.name": "Cold start",
}


def keys_of(table):
    shape = SCHEMA[table]
    if table == "parameters":
        shape = next(kind for kind in shape["additionalProperties"]["anyOf"] if "properties" in kind)
    return [f"{table}.{key}" for key in shape["properties"] if key != "method"] if "properties" in shape else [table]


def keys_by_method(table):
    return {kind["properties"]["method"]["const"]: kind["propertyNames"]["enum"] for kind in SCHEMA[table]["anyOf"]}


def uses():
    """Each key with each method that takes it. The tables beside the methods' own go with every observer."""
    for path in SAMPLES:
        table, _, key = path.partition(".")
        owner = table if table in METHODS else "observer"
        for method, own in keys_by_method(owner).items():
            if table == "fit" and method != "extended_kalman":
                continue  # a fit designs no observer
            if table not in METHODS or key in own:
                yield pytest.param(path, owner, method, id=f"{path}-{method}")


def base(owner, method, beside):
    design = {"parameters": {"k": {"value": 2}}, "plant": EQUATIONS}
    design["observer"] = {"method": "place"} | METHODS["observer"]["place"]
    design[owner] = {"method": method} | METHODS[owner][method]
    for table, keys in beside.items():
        design[table] = {key: value for key, value in (design.get(table, {}) | keys).items() if value is not None}
    return design


def with_key(design, path, value):
    table, _, key = path.partition(".")
    if table == "parameters":
        return design | {table: {"k": design[table]["k"] | {key: value}}}
    return design | {table: design.get(table, {}) | {key: value} if key else value}


@functools.cache
def designed(text):
    return design_and_prove(json.loads(text), "", {})


def program(result):
    """The C without its comments."""
    with tempfile.TemporaryDirectory() as folder:
        files = dk.export_c(replace(result, tables=None), folder, force=True)
        return [re.sub(r"/\*.*?\*/", "", path.read_text(encoding="utf-8"), flags=re.DOTALL) for path in files]


def replayed(result):
    """The table of estimates. No plot is drawn, since that takes most of the time."""
    with tempfile.TemporaryDirectory() as folder, mock.patch("designkit.report.log_plot.save_log_plot", blank_plot):
        log, estimates = Path(folder, "log.csv"), Path(folder, "estimates.csv")
        log.write_text(LOG, encoding="utf-8")
        dk.replay(result, log, estimates)
        return estimates.read_text(encoding="utf-8")


def blank_plot(rows, estimates, outputs, truth, path):
    path.write_bytes(b"")


def effects(design, key):
    """What the design leads to, cheapest first. Whatever merely repeats the key is left out."""
    result = designed(json.dumps({table: keys for table, keys in design.items() if table != "simulation"}))
    if "simulation" in design:
        simulations = _with_simulations(result, SCENARIO | design["simulation"]).simulations
        yield [(run.rms.tolist(), run.estimates.tolist()) for runs in simulations for run in runs.values()]
        return
    if "fit" in design:
        log = pd.read_csv(io.StringIO(LOG))
        yield dk.fit(design, [log, log.assign(y=log.y**2), log.assign(u=-log.u)] * 2).to_dict()
        return
    if "log" in design:
        yield replayed(result)
        return
    yield result.plant.states, result.plant.inputs, result.plant.outputs, result.sensors
    yield [part.matrices() for part in result.designs]
    yield list(result.checks.values())
    yield [warning for warning in result.warnings if key in warning]
    yield {name: entry for name, entry in result.observer.summary().items() if name != key}
    yield program(result)
    yield repr(result.observer.sections())


def refusal(design, key):
    try:
        next(effects(design, key))
    except dk.InputError as error:
        return error
    return None


def test_every_key_and_every_method_has_a_sample():
    assert {path for table in SCHEMA for path in keys_of(table)} == {*SAMPLES, *LABELS}
    assert all(set(keys_by_method(table)) == set(METHODS[table]) for table in METHODS)


@pytest.mark.parametrize(("path", "owner", "method"), list(uses()))
def test_a_key_changes_the_result_or_is_refused_or_named(path, owner, method):
    value, beside = INSTEAD.get((path, method), SAMPLES[path])
    key = path.rpartition(".")[2]
    run_by = {table: {} for table in ("simulation", "log") if path.startswith(f"{table}.")}
    without = base(owner, method, run_by | beside)
    design = with_key(without, path, value)
    try:
        assert any(a != b for a, b in zip(effects(design, key), effects(without, key), strict=True))
    except dk.InputError:
        assert (refusal(design, key) is None) != (refusal(without, key) is None), "it is refused either way"


def test_the_labels_reach_the_report(tmp_path):
    design = base("observer", "place", {"simulation": SCENARIO})
    for path, value in LABELS.items():
        design = with_key(design, path, value)
    dk.write_report(dk.run(design), tmp_path / "report.md")
    written = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert all(word in written for word in ("Winch", "furlong", "hertz", "Cold start"))
