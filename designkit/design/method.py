"""A design method: a function, with what the design file, its schema and a recheck need to know of it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import sympy as sp

from designkit.core.options import Options, options_of
from designkit.core.provenance import is_sparse
from designkit.design.base import Design, Recipe, Record
from designkit.model.plant import Plant


def _snapshot(value: Any, depth: int = 0) -> Any:
    """A copy that the caller's later changes cannot reach. No argument is rightly nested deeper than this goes."""
    if isinstance(value, np.ndarray | sp.Matrix | sp.SparseMatrix) or is_sparse(value):
        return value.copy()
    if depth < 5 and isinstance(value, Mapping):
        return {key: _snapshot(each, depth + 1) for key, each in value.items()}
    if depth < 5 and isinstance(value, list | tuple):
        return [each if type(each) is float else _snapshot(each, depth + 1) for each in value]
    return value


@dataclass(frozen=True)
class Method:
    """`function` reads its arguments and returns a design, which `solve` or `from_record` then completes."""

    name: str
    title: str
    function: Callable[..., Design]
    required: Sequence[str] = ()

    @cached_property
    def options(self) -> Options:
        """The keys of its table in a design file."""
        return options_of(self.function, skip=["plant", "controller"], required=self.required)

    @property
    def takes_a_controller(self) -> bool:
        return "controller" in inspect.signature(self.function).parameters

    def solve(self, plant: Plant, /, **arguments: Any) -> Any:
        return self.from_record({}, plant, **arguments)

    def read(self, plant: Plant, /, **arguments: Any) -> Any:
        """The design as its arguments give it, before anything is solved or checked."""
        return inspect.unwrap(self.function)(plant, **arguments)

    def from_record(self, record: Record, plant: Plant, /, **arguments: Any) -> Any:
        """The design, with the record's matrices in place of what a solver would find."""
        arguments = {name: _snapshot(value) for name, value in arguments.items()}
        design = self.read(plant, **arguments)
        repeat = partial(self.function, **arguments)
        keys = frozenset(name for name, value in arguments.items() if value is not None)
        design.complete(Recipe(self.name, self.title, repeat, partial(self.from_record, **arguments), keys), record)
        return design


Function = TypeVar("Function", bound=Callable[..., Design])


def method(name: str, title: str, required: Sequence[str] = ()) -> Callable[[Function], Function]:
    """Make a function a design method. `required` names the keys that a file must give, despite their defaults."""

    def declare(function: Function) -> Function:
        signature = inspect.signature(function)

        @wraps(function)
        def solved(*arguments: Any, **keywords: Any) -> Design:
            given = signature.bind(*arguments, **keywords).arguments
            return declared.solve(given.pop("plant"), **given)

        declared = vars(solved)["method"] = Method(name, title, solved, required)
        return cast(Function, solved)

    return declare


def by_name(*functions: Callable[..., Design]) -> dict[str, Method]:
    return {each.name: each for each in (vars(function)["method"] for function in functions)}
