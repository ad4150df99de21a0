"""The systems of python-control, SciPy and SymPy, as the arguments of a plant; and python-control's, from ours."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, under
from designkit.model.plant_data import PlantData
from designkit.model.sampling import DesignModel

_ROUNDING = 1e-12  # roots that were computed in floating point are conjugate only to their last digits


def control_system(
    matrices: Sequence[Array],
    model: DesignModel,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str] = (),
) -> Any:
    """A `StateSpace` with the model's period."""
    import control

    period = (model.seconds or True) if model.discrete else 0
    signals = control_signals(inputs, outputs, states or [f"q[{index}]" for index in range(len(matrices[0]))])
    if not inputs and 1 in (len(matrices[0]), len(outputs)):
        # python-control reads a 1×0 matrix as 0×0 and then refuses it, so the absent input is taken out afterwards.
        A, _, C = matrices[:3]
        system = control_system([A, np.zeros((len(A), 1)), C, np.zeros((len(C), 1))], model, ["u"], outputs, states)
        system.B, system.D = system.B[:, :0], system.D[:, :0]
        system.set_inputs([])
        return system
    return control.ss(*matrices[:4], dt=period, remove_useless_states=False, **signals)


def control_signals(inputs: Sequence[str], outputs: Sequence[str], states: Sequence[str]) -> dict[str, list[str]]:
    """In python-control a point parts a system's name from a signal's, so it becomes an underscore."""
    signals = {"inputs": inputs, "outputs": outputs, "states": states}
    named = {kind: [name.replace(".", "_") for name in names] for kind, names in signals.items()}
    for names in named.values():
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise DesignError(f"Two signals would be called `{twice}`. Give one of them another name.")
    return named


def is_system(value: Any) -> bool:
    return _library(value) is not None


def system_arguments(system: Any) -> dict[str, Any]:
    """Matrices or a `transfer_function`, with any names, and `dt`, which is True where it is unspecified."""
    library = _library(system)
    arguments = _READERS[library](system) if library else None
    if arguments is None:
        raise InputError(
            "expected a state-space system or a transfer function of python-control, SciPy or SymPy, not a "
            f"{type(system).__name__}.",
            "system",
        )
    if "B" in arguments and 0 in arguments["B"].shape:
        del arguments["B"], arguments["D"]
    return arguments | {"dt": getattr(system, "dt", None) or getattr(system, "sampling_time", None) or None}


def check_period(system: Any, own: Any, plant: PlantData) -> None:
    """Refuse a `dt` that would relabel the system's matrices. `own` is its period, as `system_arguments` gives it."""
    if own is None and _library(system) == "control" and system.dt is None:  # its word for "either"
        return
    if own is None:
        if plant.discrete:
            raise InputError("the system is continuous. To sample it, give the design a `sample_time` instead.", "dt")
    elif not plant.discrete or not (own is True or _is_period(own, plant)):
        period = "" if own is True else f", with the period {own}"
        raise InputError(f"the system is already discrete{period}. Leave `dt` out.", "dt")


def _is_period(own: Any, plant: PlantData) -> bool:
    periods = [plant.parameters.substitute(each) for each in (plant.reader().real(own), plant.dt)]
    return periods[0] == periods[1] or (all(each.is_number for each in periods) and math.isclose(*periods))


def _library(value: Any) -> str | None:
    modules = [f"{kind.__module__}." for kind in type(value).__mro__]
    return next((name for name in _READERS if any(module.startswith(f"{name}.") for module in modules)), None)


def _matrices(system: Any) -> dict[str, Any]:
    return {letter: getattr(system, letter) for letter in "ABCD"}


def _entry(numerator: Any, denominator: Any) -> dict[str, Any]:
    return {"numerator": numerator, "denominator": denominator}


def _from_control(system: Any) -> dict[str, Any] | None:
    if not hasattr(system, "A") and not hasattr(system, "den"):
        return None
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    if hasattr(system, "A"):
        return _matrices(system) | names | {"states": system.state_labels}
    rows = [list(map(_entry, *row)) for row in zip(system.num, _shared(system.den), strict=True)]
    return names | {"transfer_function": rows}


def _shared(denominators: Sequence[Sequence[Array]]) -> list[list[Array]]:
    """Those that differ by rounding alone are one, or each copy would add its modes again."""
    every = [each for row in denominators for each in row]

    def first(own: Array) -> Array:
        return next((each for each in every if each.shape == own.shape and np.allclose(each, own, 1e-13, 0)), own)

    return [list(map(first, row)) for row in denominators]


def _from_scipy(system: Any) -> dict[str, Any] | None:
    if hasattr(system, "A"):
        return _matrices(system)
    if hasattr(system, "gain"):
        rows = np.atleast_2d(system.zeros)
        gains, denominator = np.broadcast_to(system.gain, len(rows)), _from_roots(system.poles, 1, "poles")
        numerators = [_from_roots(zeros, gain, "zeros") for zeros, gain in zip(rows, gains, strict=True)]
    elif hasattr(system, "den"):
        numerators, denominator = list(np.atleast_2d(system.num)), system.den
    else:
        return None
    return {"transfer_function": [[_entry(numerator, denominator)] for numerator in numerators]}


def _from_roots(roots: Array, gain: Any, kind: str) -> list[sp.Expr]:
    """The exact coefficients. Rounding them would move clustered roots far, even across the stability boundary."""
    variable = sp.Dummy()
    with under("system"):
        polynomial, waiting = sp.Poly(exact.from_number(gain), variable), list(roots)
        while waiting:
            root = waiting.pop()
            factor, slack = variable - exact.from_number(root.real), _ROUNDING * abs(root)
            if abs(root.imag) > slack:
                partners = [other for other in waiting if abs(other - root.conjugate()) <= slack]
                if not partners:
                    raise InputError(f"one of its {kind}, {root}, has no conjugate, so the system is not real.")
                waiting.remove(partners[0])
                factor = factor**2 + exact.from_number(root.imag) ** 2
            polynomial *= factor
    return polynomial.all_coeffs()


def _from_sympy(system: Any) -> dict[str, Any] | None:
    if hasattr(system, "state_matrix"):
        names = ("state_matrix", "input_matrix", "output_matrix", "feedforward_matrix")
        return {letter: getattr(system, name) for letter, name in zip("ABCD", names, strict=True)}
    kind = type(system).__name__
    rows = system.args[0] if kind.endswith("FunctionMatrix") else [[system]]
    if not all(type(each).__name__.endswith("TransferFunction") for row in rows for each in row):
        return None  # an interconnection, whose `doit` may leave factors that are no modes
    variable = {system.var: sp.Symbol("z" if getattr(system, "sampling_time", None) else "s")}
    if any(each.name == variable[system.var].name for each in system.free_symbols - {system.var}):
        raise InputError(f"has a parameter `{variable[system.var]}`, which is the variable's name here.", "system")
    entries = [[_entry(each.num.xreplace(variable), each.den.xreplace(variable)) for each in row] for row in rows]
    return {"transfer_function": entries}


_READERS = {"control": _from_control, "scipy.signal": _from_scipy, "sympy.physics.control": _from_sympy}
