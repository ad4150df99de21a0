"""From a design file to a result."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from designkit.core.errors import DesignError, InputError, respelled, under
from designkit.core.options import read_options
from designkit.core.parameters import Parameters
from designkit.core.provenance import as_data
from designkit.design.base import Record
from designkit.design.control.controller import Controller
from designkit.experiments.fitting.settings import FitSettings
from designkit.experiments.simulate import Simulation, simulate
from designkit.io.activity import doing
from designkit.io.files import read_toml
from designkit.io.logs import LogSettings, Signals
from designkit.io.matrix_files import with_files_read
from designkit.io.parsing.declarations import read_parameters
from designkit.io.parsing.per_signal import read_names
from designkit.io.parsing.reader import Reader
from designkit.model.analysis.sensors import SensorSelection, read_sensors
from designkit.model.plant import Plant
from designkit.registry import CONTROLLERS, OBSERVERS
from designkit.result import Result
from designkit.verify.settings import Deployment, read_signal_kind
from designkit.workflows import design_file
from designkit.workflows.design_file import DesignFile, read_table


def run(design: str | os.PathLike[str] | Mapping[str, Any]) -> Result:
    """Carry out everything that a design file asks for.

    Parameters
    ----------
    design : str, path or mapping
        The path of a TOML design file, or a mapping with the same keys.

    Returns
    -------
    Result
        The plant, the designs, their checks and any simulations.

    Raises
    ------
    InputError
        If the input is malformed or cannot be read. A plant that breaks an assumption is not malformed: its result has
        the verdict ``"fail"``.

    Examples
    --------
    >>> import designkit as dk
    >>> result = dk.run({"plant": {"A": -1, "C": 1}, "observer": {"method": "place", "poles": [-50]}})
    >>> result.verdict, result.observer.gain_value.tolist()
    ('pass', [[49.0]])
    """
    return carry_out(design, simulating=True)


def carry_out(design: str | os.PathLike[str] | Mapping[str, Any], simulating: bool) -> Result:
    """A command that brings its own data has no use for the simulations."""
    if isinstance(design, Mapping):
        return _with_files(design, None, simulating)
    if not isinstance(design, str | os.PathLike):
        raise InputError(f"expected the path of a design file or a mapping, not a {type(design).__name__}.")
    path = Path(design)
    try:
        return _with_files(read_toml(path), path, simulating)
    except InputError as error:
        raise InputError(error.cause, error.key, str(path)) from None


def _with_files(design: Mapping[str, Any], path: Path | None, simulating: bool) -> Result:
    table, files = with_files_read(design, path.parent if path else Path())
    sources = tuple(file.absolute() for file in (path, *files) if file)
    result = design_and_prove(table, path.stem if path else "", {}, sources)
    if not simulating:
        return result
    simulation = design_file.read_design(table).simulation
    return (result if simulation is None else _with_simulations(result, simulation)).measured()


def design_and_prove(
    table: Mapping[str, Any], default_title: str, record: Record, sources: tuple[Path, ...] = ()
) -> Result:
    """All of a study but its simulations. The record's matrices, if it has any, stand in for the solvers."""
    design = design_file.read_design(table)
    sensors = None if design.sensors is None else read_table(design_file.SENSOR_KEYS, design.sensors, "sensors")
    observing = None if design.observer is None else design_file.read_method(OBSERVERS, design.observer, "observer")
    with under("deployment"):
        deployment = read_options(design_file.DEPLOYMENT_KEYS, design.deployment or {})
        signals = read_signal_kind(deployment.pop("signals", default_signals(design)))
    plant = plant_of(design, sensors).changed(signals=signals, signals_chosen=True)
    with under("fit"):
        FitSettings(**read_options(design_file.FIT_KEYS, design.fit or {})).checked(plant)
    if sensors or design.controller is not None:
        with under("plant"):
            plant.require_linear_model()
    controller = _controller(design, plant, observing[1] if observing else None, record)
    observer = None
    if observing:
        method, arguments = observing
        if method.takes_a_controller and isinstance(arguments.get("poles"), Mapping):
            arguments["controller"] = controller
        try:
            with doing("Designing the observer"):
                observer = method.from_record(record, plant, **arguments)
        except InputError as error:
            key = error.key if error.key.startswith("plant.") else f"observer.{error.key}".rstrip(".")
            raise InputError(error.cause, key, error.file) from None
    if (
        observer
        and observer.follows_equations
        and signals != "absolute"
        and "signals" in respelled(design.deployment or {}, ["signals"])
    ):
        raise InputError("an observer on the nonlinear model always takes physical values.", "deployment.signals")
    subject = observer or controller
    result = Result(
        subject.plant if subject else plant,
        observer,
        controller,
        _selection(design, plant, sensors),
        design.title or default_title,
        deployment=Deployment(record=record),
        tables=as_data(table),
        sources=sources,
    )
    with under("deployment"):
        result = result.deployed(deployment)
        _ = result.schedule
    with under("log"):
        logged = Signals.of(plant).with_parameters(result.schedule.units if result.schedule else {})
        result = replace(
            result, log=LogSettings().updated(logged, **read_options(design_file.LOG_KEYS, design.log or {}))
        )
    _ = result.verdict  # so that whatever the checks find malformed is raised here, under the file's name
    return result


def default_signals(design: DesignFile) -> str:
    """References and limits are physical values, so a loop that has any works in those."""
    keys = ("track", "integral_action", "limits")
    controller = respelled(design.controller or {}, keys)
    return "absolute" if any(controller.get(key) for key in keys) else "deviation"


@doing("Simulating")
def _with_simulations(result: Result, table: Mapping[str, Any]) -> Result:
    scenarios = design_file.read_scenarios(table)
    try:
        return replace(result, simulations=tuple(_simulation(result, *scenario) for scenario in scenarios))
    except DesignError as error:
        return replace(result, notes=(f"Nothing was simulated. {error}",))


def _simulation(result: Result, key: str, shared: dict[str, Any], own: dict[str, Any]) -> Simulation:
    arguments = shared | own
    try:
        design = result.compensator if arguments.pop("closed_loop", bool(result.compensator)) else result.observer
        if result.observer is None:
            raise InputError("needs an observer to simulate.")
        if design is None:
            raise InputError("needs a controller.", "closed_loop")
        return simulate(design, **arguments)
    except InputError as error:
        owner = "simulation" if error.key.partition(".")[0] in shared.keys() - own.keys() else key
        raise InputError(error.cause, f"{owner}.{error.key}".rstrip(".")) from None


@doing("Reading the model")
def plant_of(design: DesignFile, sensors: dict[str, Any] | None) -> Plant:
    if design.budget < 1:
        raise InputError("expected a whole number of terms, at least 1.", "budget")
    with under("parameters"):
        parameters = read_parameters(design.parameters or {})
    kind, arguments = design_file.read_plant(design.plant)
    biases = {"sensors": arguments.pop("sensor_bias", ()), "inputs": arguments.pop("input_bias", ())}
    if kind == "A" and "C" not in arguments and sensors and design.observer is None:
        arguments |= _all_candidates(arguments, sensors, parameters)
    with under("plant"):
        return design_file.PLANTS[kind](**arguments, parameters=parameters, budget=design.budget).with_bias(**biases)


def _all_candidates(plant: dict[str, Any], sensors: dict[str, Any], parameters: Parameters) -> dict[str, Any]:
    """A plant that has no sensors yet is analysed with all of the candidates."""
    reader = Reader(parameters, strict=True)
    with under("plant"):
        states = read_names(plant.get("states"), "states", "x", len(reader.matrix(plant["A"], "A")))
    with under("sensors"):
        rows = read_sensors(sensors["candidates"], states, reader)
    names = [name if len(block) == 1 else f"{name}_{k + 1}" for name, block in rows.items() for k in range(len(block))]
    return {"C": np.vstack(list(rows.values())), "outputs": names}


@doing("Choosing sensors")
def _selection(design: DesignFile, plant: Plant, sensors: dict[str, Any] | None) -> SensorSelection | None:
    if sensors is None:
        return None
    has_outputs = "A" not in (keys := respelled(design.plant, "AC")) or "C" in keys
    with under("sensors"):
        return plant.select_sensors(**sensors if has_outputs else sensors | {"keep_outputs": False})


@doing("Designing the controller")
def _controller(design: DesignFile, plant: Plant, observer: dict[str, Any] | None, record: Record) -> Controller | None:
    if design.controller is None:
        return None
    method, arguments = design_file.read_method(CONTROLLERS, design.controller, "controller")
    if observer is not None:
        if "sample_time" in arguments:
            raise InputError(
                "the controller runs at the observer's rate; set `observer.sample_time`.", "controller.sample_time"
            )
        arguments["sample_time"] = observer.get("sample_time")
    try:
        return method.from_record(record, plant, **arguments)
    except InputError as error:
        owner = "observer" if error.key == "sample_time" and observer is not None else "controller"
        raise InputError(error.cause, f"{owner}.{error.key}".rstrip(".")) from None
