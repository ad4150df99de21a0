"""Equilibria of a plant's equations: found from a guess, and enclosed by Krawczyk's test."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from flint import arb, ctx

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, under
from designkit.core.formatting import text
from designkit.core.parameters import Parameter, Parameters
from designkit.core.piecewise import Angle, Choice, Floor, Sign
from designkit.io.parsing.equations import Equations
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.vectorised import Vectorised
from designkit.math.symbolic.expressions import jacobian
from designkit.model.building import model_of_equations

_MOST_STEPS = 100
_BOX = 2.0**-90  # relative to the allowed distance


def with_guesses_solved(model: Equations, reader: Reader) -> Equations:
    """Each guessed signal's value becomes a parameter of the reader's, such as `T_0`, which holds the solution."""
    if not model.guessed:
        return model
    point, parameters = dict(model.point), reader.parameters
    for signal in model.guessed:
        if missing := parameters.missing([point[signal]]):
            raise InputError(f"the guess needs values for {text.named(missing)}.", f"operating_point.{signal.name}")
        own = Parameter(parameters.fresh(f"{signal.name}_0"), parameters.substitute(point[signal]))
        point[signal], parameters = own.symbol, Parameters([*parameters.values(), own])
    named = {signal: point[signal] for signal in model.guessed}
    model = replace(model, point={signal: value.xreplace(named) for signal, value in point.items()})
    reader.parameters = solved_point(model, parameters)
    return model


def solved_point(model: Equations, parameters: Parameters) -> Parameters:
    """The parameters, with those that stand for guessed signals moved to an equilibrium from their present values."""
    names = [model.point[signal].name for signal in model.guessed]
    rates = _rates(model, parameters, model.guessed)
    if missing := parameters.missing(rates.values()):
        raise InputError(f"solving for the point needs values for {text.named(missing)}.", "operating_point")
    moving = [each for each in rates.values() if each.free_symbols]
    found, converged = _newton(moving, model.guessed, np.array([float(parameters[name].stand_in(0)) for name in names]))
    if not converged:
        values = Vectorised(np.array(list(rates.values())), model.guessed)(dict(zip(model.guessed, found, strict=True)))
        where = text.listed(f"{each.name} = {value:.6g}" for each, value in zip(model.guessed, found, strict=True))
        left = text.listed(f"{value:.6g} for `{name}`" for name, value in zip(rates, values, strict=True) if value)
        raise InputError(
            f"no equilibrium was found from the guess. The search stopped at {where}, where the rates are still "
            f"{left}. Try another guess, or let more entries be guesses.",
            "operating_point",
        )
    exactly = dict(zip(names, _simplest(moving, model.guessed, found), strict=True))
    return Parameters(replace(each, value=exactly.get(name, each.value)) for name, each in parameters.items())


def _rates(model: Equations, parameters: Parameters, free: Collection[sp.Symbol]) -> dict[str, sp.Expr]:
    """Each state's rate, in the free signals."""
    moving = {model.point[each]: each for each in model.guessed if each in free}
    fixed = {each: value.xreplace(moving) for each, value in model.point.items() if each not in free}
    with under("operating_point"):
        try:
            there = model_of_equations(model).substituted(fixed).explicit()
        except DesignError as obstacle:
            raise InputError(f"cannot be solved for. {obstacle}") from None
        return {
            state.name: parameters.substitute(exact.rebuild(rate - state * int(model.discrete), fixed))
            for state, rate in zip(there.states, there.f, strict=True)
        }


def _newton(rates: list[sp.Expr], unknowns: Sequence[sp.Symbol], at: Array) -> tuple[Array, bool]:
    """Damped, and by least squares where the equations are more or fewer than the unknowns."""
    if not rates:
        return at, True
    both = Vectorised(np.column_stack([rates, jacobian(rates, unknowns)]), unknowns)
    scale = np.where(at == 0, 1, np.abs(at))
    for _ in range(_MOST_STEPS):
        if not np.isfinite(table := both(dict(zip(unknowns, at, strict=True)))).all():
            return at, False
        slopes = table[:, 1:] * scale
        sizes = np.abs(slopes).max(axis=1) + 1e-300
        inverse = np.linalg.pinv(slopes / sizes[:, np.newaxis]) / sizes
        size = np.linalg.norm(step := inverse @ table[:, 0])
        if size < 1e-13 * max(1, np.abs(at / scale).max()):
            return at - step * scale, bool((np.abs(table[:, 0]) <= 1e-9 * sizes).all())
        trials = [(share, at - share * step * scale) for share in 0.5 ** np.arange(30)]
        with np.errstate(all="ignore"):
            better = (
                x
                for share, x in trials
                if np.linalg.norm(inverse @ both(dict(zip(unknowns, x, strict=True)))[:, 0]) <= (1 - share / 4) * size
            )
            if (following := next(better, None)) is None:
                return at, bool(size < 1e-9 and (np.abs(table[:, 0]) <= 1e-9 * sizes).all())
        at = following
    return at, False


def _simplest(rates: list[sp.Expr], unknowns: Sequence[sp.Symbol], found: Array) -> list[sp.Expr]:
    """Short decimals and twelfths of π, where those are an equilibrium exactly. Ranks can depend on that."""
    short = [
        turns * sp.pi / 12
        if abs(value - (turns := round(value * 12 / np.pi)) * np.pi / 12) < 1e-11
        else exact.from_decimal(f"{value:.11g}")
        for value in found
    ]
    with contextlib.suppress(InputError):
        if all(exact.rebuild(rate, dict(zip(unknowns, short, strict=True))) == 0 for rate in rates):
            return short
    return [exact.from_float(float(value)) for value in found]


def has_equilibrium_within(model: Equations, parameters: Parameters, radii: Mapping[sp.Symbol, sp.Expr]) -> bool:
    """True only where it is proved that moving these signals by no more than this brings every state to rest."""
    rates = [each for each in _rates(model, parameters, radii).values() if each != 0]
    if parameters.missing(rates) or not 0 < len(rates) <= len(radii):
        return False
    steps = {signal: sp.Dummy() for signal in radii}
    moved = {each: parameters.substitute(model.point[each]) + radii[each] * steps[each] for each in radii}
    with contextlib.suppress(balls.NotReal, ValueError), ctx.workprec(balls.PRECISIONS[1]):
        return _has_zero_in_the_cube([rate.xreplace(moved) for rate in rates], list(steps.values()))
    return False


def _has_zero_in_the_cube(rates: list[sp.Expr], axes: list[sp.Symbol]) -> bool:
    """Newton's steps find a centre. If one more maps a tiny box around it into that box, the box holds a zero."""
    values, slopes = np.array(rates, dtype=object), jacobian(rates, axes)

    def at(array: Array, place: Array) -> Array:
        return balls.evaluate_array(array, dict(zip(axes, place, strict=True)))

    centre = np.full(len(axes), arb(0))
    for _ in range(12):
        floats = balls.to_floats(at(slopes, centre))
        sizes = np.abs(floats).max(axis=1) + 1e-300
        inverse = balls.from_floats(np.nan_to_num(np.linalg.pinv(floats / sizes[:, np.newaxis]) / sizes))
        centre = balls.each(arb.mid, centre - inverse @ at(values, centre))
    # The zero is sought as centre + inverse t, with a t for each equation.
    radius = _BOX / max(np.abs(balls.to_floats(inverse)).sum(axis=1).max(), 1e-300)
    box = np.full(len(rates), arb(0, radius))
    region = centre + inverse @ box
    image = -at(values, centre) + (linear.identity(len(rates)) - at(slopes, region) @ inverse) @ box
    steps = [part for rate in rates for part in rate.atoms(Sign, Angle, Floor)]
    steps += [Sign(part.args[0]) for rate in rates for part in rate.atoms(Choice)]
    jumps = at(np.array(steps, dtype=object), region)
    return (
        all(abs(each) < radius for each in image)
        and all(abs(each) <= 1 for each in region)
        and all(arb(each).rad() < 1e-3 for each in jumps)
    )
