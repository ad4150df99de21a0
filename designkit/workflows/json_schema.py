"""The design file as a JSON Schema, from which editors complete and explain keys."""

from collections.abc import Iterable, Mapping, Sequence
from types import UnionType
from typing import Any, Literal, TypedDict, Union, get_args, get_origin, get_type_hints, is_typeddict

from designkit.core.aliases import Array, ParametersLike
from designkit.core.options import Options, options_of
from designkit.design.method import Method
from designkit.registry import CONTROLLERS, OBSERVERS
from designkit.workflows import design_file

Shape = dict[str, Any]

_PLAIN = {float: "number", int: "integer", str: "string", bool: "boolean"}


class _MatrixFile(TypedDict, total=False):
    """What a design file has in place of an array."""

    file: str
    variable: str
    decimal: Literal[".", ","]


def json_schema() -> Shape:
    """It holds keys and words in their usual letter case. Shapes and expressions are left to `designkit check`."""
    scenarios = {"type": "array", "items": _table(design_file.SCENARIO_KEYS)}
    tables = {
        "format": {"const": design_file.FORMAT},
        "parameters": _shape(ParametersLike),
        "plant": _variants(design_file.PLANT_KEYS),
        "observer": _methods(OBSERVERS),
        "controller": _methods(CONTROLLERS),
        "sensors": _table(design_file.SENSOR_KEYS),
        "simulation": _table(design_file.SIMULATION_KEYS, scenarios=scenarios),
        "deployment": _table(design_file.DEPLOYMENT_KEYS),
        "log": _table(design_file.LOG_KEYS),
        "fit": _table(design_file.FIT_KEYS),
    }
    heading = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "designkit design file"}
    return heading | _table(options_of(design_file.DesignFile), **tables)


def _shape(annotation: Any) -> Shape:
    """Empty for any value, and for the types that TOML lacks."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        shapes = [shape for shape in map(_shape, arguments) if shape]
        return shapes[0] if len(shapes) == 1 else {"anyOf": shapes}
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is Sequence:
        return {} if arguments[0] is complex else {"type": "array", "items": _shape(arguments[0])}
    if origin is tuple:
        return {"type": "array", "items": _shape(arguments[0]), "minItems": len(arguments), "maxItems": len(arguments)}
    if origin is Mapping:
        return {"type": "object", "additionalProperties": _shape(arguments[1])}
    if annotation == Array:
        return _shape(_MatrixFile) | {"required": ["file"]}
    if is_typeddict(annotation):
        return _record({key: _shape(each) for key, each in get_type_hints(annotation).items()})
    return {"type": _PLAIN[annotation]} if annotation in _PLAIN else {}


def _record(properties: Shape, required: Iterable[str] = ()) -> Shape:
    return {"type": "object", "properties": properties, "required": list(required), "additionalProperties": False}


def _table(options: Options, **shapes: Shape) -> Shape:
    properties = {
        key: (shapes.get(key) or _shape(option.annotation)) | {"description": option.description}
        for key, option in options.items()
    }
    return _record(properties, (key for key, option in options.items() if option.required))


def _variants(kinds: Mapping[str, Options], **shared: Shape) -> Shape:
    """A key takes the shape of any variant that has it, and each variant says which keys go together."""
    tables = {name: _table(options) for name, options in kinds.items()}
    variants = [
        {"required": table["required"], "propertyNames": {"enum": [*shared, *table["properties"]]}}
        | {"properties": {key: {"const": name} for key in shared}}
        for name, table in tables.items()
    ]
    owners = [table["properties"] for table in tables.values()]
    every = {key: _either([each[key] for each in owners if key in each]) for owner in owners for key in owner}
    return _record(shared | every, shared) | {"anyOf": variants}


def _either(described: Sequence[Shape]) -> Shape:
    """With the first one's description."""
    shapes = [{key: value for key, value in each.items() if key != "description"} for each in described]
    distinct = [shape for index, shape in enumerate(shapes) if shape not in shapes[:index]]
    return described[0] if len(distinct) == 1 else {"anyOf": distinct, "description": described[0]["description"]}


def _methods(methods: Mapping[str, Method]) -> Shape:
    choice = {"enum": list(methods), "description": "How the design is made."}
    return _variants({name: each.options for name, each in methods.items()}, method=choice)
