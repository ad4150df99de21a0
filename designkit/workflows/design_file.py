"""The tables of a design file. Their values are read by the library functions that they are passed to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from designkit.core.errors import InputError, choose, respelled, suggest, under, with_known_keys
from designkit.core.options import Option, Options, options_of, read_options
from designkit.design.method import Method
from designkit.experiments.fitting.settings import FitSettings
from designkit.experiments.simulate import simulate
from designkit.io.logs import LogSettings
from designkit.model.plant import Plant
from designkit.model.plant_data import DEFAULT_BUDGET
from designkit.result import Result

FORMAT = 1


@dataclass(frozen=True)
class DesignFile:
    """The top level of a design file.

    Parameters
    ----------
    plant
        The model: matrices, equations or a transfer function.
    format
        The version of the file format.
    title
        The report's heading.
    budget
        The most terms that a polynomial may have in symbolic work.
    parameters
        Real parameters. One without a value stays a symbol.
    observer
        Without it, the study is an analysis of the plant.
    controller
        State feedback.
    sensors
        Find the smallest sets of sensors.
    simulation
        Scenarios, noise, and the estimators to compare with.
    deployment
        How the design will run.
    log
        How to read a log of the machine.
    fit
        What `designkit fit` finds from such logs.
    """

    plant: dict[str, Any]
    format: int = FORMAT
    title: str = ""
    budget: int = DEFAULT_BUDGET
    parameters: dict[str, Any] | None = None
    observer: dict[str, Any] | None = None
    controller: dict[str, Any] | None = None
    sensors: dict[str, Any] | None = None
    simulation: dict[str, Any] | None = None
    deployment: dict[str, Any] | None = None
    log: dict[str, Any] | None = None
    fit: dict[str, Any] | None = None


PLANTS: dict[str, Callable[..., Plant]] = {
    "equations": Plant.from_equations,
    "transfer_function": Plant.from_transfer_function,
    "A": Plant,
}
"""Each way to give a plant, by the key that marks it."""

_BIASES = {f"{key[:-1]}_bias": option for key, option in options_of(Plant.with_bias).items()}
PLANT_KEYS = {
    marker: {**options_of(make, skip=["parameters", "budget"], required=["measurements"]), **_BIASES}
    for marker, make in PLANTS.items()
}
SENSOR_KEYS = options_of(Plant.select_sensors)
DEPLOYMENT_KEYS = options_of(Result.of, skip=["subject", "title"])
LOG_KEYS = options_of(LogSettings.updated, skip=["signals"])
FIT_KEYS = options_of(FitSettings)
SCENARIO_KEYS = {
    **options_of(simulate, skip=["design", "executor"]),
    "closed_loop": Option(bool, "Whether the controller acts; by default it does if there is one.", False),
}
SIMULATION_KEYS = SCENARIO_KEYS | {"scenarios": Option(Any, "Each adds to the keys of [simulation].", False)}

_INSTEAD = {
    ("equations", "C"): " Give `measurements` instead.",
    ("equations", "outputs"): " The keys of `measurements` name them.",
}


def read_table(options: Options, table: Mapping[Any, Any], key: str) -> dict[str, Any]:
    with under(key):
        return read_options(options, table)


def read_design(table: Mapping[Any, Any]) -> DesignFile:
    if respelled(table, ["format"]).get("format", FORMAT) != FORMAT:
        raise InputError(f"this version of designkit reads format {FORMAT} only.", "format")
    return DesignFile(**read_options(options_of(DesignFile), table))


def read_plant(table: Mapping[Any, Any]) -> tuple[str, dict[str, Any]]:
    """The key that marks how the plant is given, and the arguments."""
    with under("plant"):
        table = with_known_keys(table, dict.fromkeys(key for keys in PLANT_KEYS.values() for key in keys))
        marker = next((key for key in PLANTS if key in table), None)
        if marker is None:
            raise InputError("is missing. Give matrices, `equations` or a `transfer_function`.", "A")
        for key in table:
            if key not in PLANT_KEYS[marker]:
                raise InputError(f"does not go with `{marker}`.{_INSTEAD.get((marker, key), '')}", key)
        return marker, read_options(PLANT_KEYS[marker], table)


def read_method(methods: Mapping[str, Method], table: Mapping[Any, Any], key: str) -> tuple[Method, dict[str, Any]]:
    """The method, and its arguments."""
    with under(key):
        table = respelled(table, {"method", *(name for each in methods.values() for name in each.options)})
        arguments = {name: value for name, value in table.items() if name != "method"}
        if "method" not in table:
            misspelt = [name for name in arguments if "Did you mean" in suggest(str(name), ["method"])]
            if misspelt:
                raise InputError("is not a known key. Did you mean `method`?", misspelt[0])
            raise InputError(f"is missing. Choose one of: {', '.join(methods)}.", "method")
        chosen = methods[choose(table["method"], methods, "method")]
        for name in arguments:
            owners = [each.name for each in methods.values() if name in each.options]
            if owners and chosen.name not in owners:
                raise InputError(f"is not a key of the method `{chosen.name}`, but of `{owners[0]}`.", name)
        return chosen, read_options(chosen.options, arguments)


def read_scenarios(table: Mapping[Any, Any]) -> list[tuple[str, dict[str, Any], dict[str, Any]]]:
    """For each scenario its key, the arguments that all share, and its own."""
    shared = read_table(SIMULATION_KEYS, table, "simulation")
    listed, scenarios = "scenarios" in shared, shared.pop("scenarios", [{}])
    if not isinstance(scenarios, list) or not all(isinstance(each, Mapping) for each in scenarios):
        raise InputError("expected a list of tables, each under [[simulation.scenarios]].", "simulation.scenarios")
    keys = [f"simulation.scenarios[{k + 1}]" if listed else "simulation" for k in range(len(scenarios))]
    return [(key, shared, read_table(SCENARIO_KEYS, each, key)) for key, each in zip(keys, scenarios, strict=True)]
