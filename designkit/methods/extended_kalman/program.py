"""The extended Kalman filter as a program, on the factors of P = U D Uᵀ."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.core.errors import DesignError
from designkit.methods.extended_kalman import sparse_c as c
from designkit.methods.extended_kalman.prediction_c import PredictionWriter, at
from designkit.program.filter_assumptions import Assumptions
from designkit.program.number_format import keeps_increments
from designkit.program.program import Call, Evaluate, Member, Program, Statement
from designkit.program.safeguards import PINNED, Safeguards
from designkit.synthesis.filtering.filter_equations import factors
from designkit.synthesis.filtering.filter_model import LONGEST_STEP, FilterModel

_TINY = {"float32": 1e-35, "float64": 1e-290}
_LARGEST_UNROLLED = 12  # states; the code grows as their cube
_LARGEST_INLINED = 6  # states or outputs; past this, a copy for each use buys no more speed
_CLEAR = "for (int j = 0; j < NY; ++j) state->innovation[j] = state->innovation_variance[j] = (real)NAN;"
_NOTE = "It is an extended Kalman filter, on physical values. Link with the math library, -lm."
_COVARIANCE = Call(
    "covariance",
    "real *P",
    "Write the NX by NX covariance of the estimate's error, row by row.",
    ["for (int i = 0; i < NX * NX; ++i) P[i] = covariance_of(state, i / NX, i % NX);"],
    changes_state=False,
)
_MEMBERS = (
    Member("real Ut[NX][NX]", "the covariance is U D U', and this is U transposed"),
    Member("real D[NX]", "the diagonal of D"),
    Member("real innovation[NY]", "y less what was expected, at the latest correction; NaN if missing"),
    Member("real innovation_variance[NY]", "what the filter expected of its square"),
    Member("unsigned long rejections[NY]", "how many measurements the gate has rejected"),
)


def filter_program(
    model: FilterModel, safeguards: Safeguards, assumptions: Assumptions, precision: Precision
) -> Program:
    _check_range(assumptions, precision)
    predictions = {
        name: PredictionWriter(transition, model.period, precision, f"refactor_{name}").written()
        for name, transition in (("predict", model.sampled), ("advance", model.uneven))
        if transition and (name == "advance" or not transition.steps)
    }
    calls, predict = [_COVARIANCE], [f"advance_nominally(state, u, {c.number(model.period, precision)});"]
    if "advance" in predictions:
        meaning = f"In place of predict, for a step of dt seconds: from zero to {LONGEST_STEP} sample times."
        calls.append(Call("advance", "const real *u, real dt", meaning, predictions["advance"].statements))
    U, D = factors(assumptions.covariance)
    members, init = _optional_members(safeguards, precision)
    correlated = bool(np.any(np.diag(np.diag(model.R)) != model.R))
    shapes = {f"refactor_{name}": each.shape for name, each in predictions.items()}
    return Program(
        correct=_correction(model, correlated, precision),
        predict=predictions["predict"].statements if "predict" in predictions else predict,
        init=[
            "for (int i = 0; i < NX * NX; ++i) state->Ut[i / NX][i % NX] = initial_Ut[i / NX][i % NX];",
            "for (int i = 0; i < NX; ++i) state->D[i] = initial_D[i] + TINY;",
            "for (int j = 0; j < NY; ++j) state->rejections[j] = 0;",
            *init,
            _CLEAR,
        ],
        start=assumptions.estimate,
        compensated=keeps_increments(precision),
        constants={"initial_Ut": U.T, "initial_D": D, "resting": model.resting_input},
        members=[*_MEMBERS, *members],
        calls=calls,
        guarded=True,
        routines=_routines(model, safeguards, precision, correlated=correlated, refactorings=shapes),
        notes=[_NOTE],
    )


def _optional_members(safeguards: Safeguards, precision: Precision) -> tuple[list[Member], list[str]]:
    """With the lines that start them."""
    members, init = [], []
    if safeguards.adaptation:
        members.append(Member("real excess[NY]", "the fading mean of each squared innovation over its variance"))
        init.append("for (int j = 0; j < NY; ++j) state->excess[j] = 1;")
    if keeps_increments(precision):
        members.append(Member("real D_carry[NX]", "what rounding has kept out of D so far"))
        init.append("for (int i = 0; i < NX; ++i) state->D_carry[i] = 0;")
    return members, init


def _check_range(assumptions: Assumptions, precision: Precision) -> None:
    """The filter multiplies variances, and a format that cannot hold them would silently make another filter."""
    least, most = 1e5 * _TINY[precision], 1e-5 / _TINY[precision]
    matrices = {"initial_covariance": assumptions.covariance, "Q": assumptions.Q, "R": assumptions.R}
    for key, matrix in matrices.items():
        if outside := [each for each in np.diag(matrix) if each and not least <= each <= most]:
            raise DesignError(f"The variance {outside[0]:g} in `{key}` is beyond {precision}. Rescale that signal.")


def _correction(model: FilterModel, correlated: bool, precision: Precision) -> list[Statement]:
    R = model.R if correlated else np.diag(model.R)
    varying = list(dict.fromkeys(each for each in (*model.H.flat, *R.flat) if each.free_symbols))
    places = {each: f"value[{len(model.h) + k}]" for k, each in enumerate(varying)}

    def written(entries: Array) -> str:
        if entries.ndim > 1:
            return c.initialiser(map(written, entries))
        return c.initialiser(places.get(each) or c.number(float(each), precision) for each in entries)

    values = at([*model.h, *varying], [*model.states, *model.inputs], len(model.states), "estimate")
    return [
        _CLEAR,
        "if (!y) return;",
        *(["if (!u) u = resting;"] if model.feeds_through else []),
        f"real value[{len(values)}]; /* h, and then what varies of its Jacobian */",
        Evaluate("value", values),
        f"real H[NY][NX] = {written(model.H)};",
        f"real R[NY]{'[NY]' if correlated else ''} = {written(R)};",
        "update(state, y, value, H, R);",
        "constrain(state);",
    ]


def _routines(model: FilterModel, safeguards: Safeguards, precision: Precision, **facts: Any) -> str:
    from jinja2 import StrictUndefined, Template

    def number(value: float) -> str:
        return c.number(value, precision)

    def numbers(values: Iterable[float]) -> str:
        return c.initialiser(map(number, values))

    limited, low, high = zip(*safeguards.limits, strict=True) if safeguards.limits else ((), (), ())
    adaptation, reads = safeguards.adaptation, np.asarray(model.H != 0)
    if facts["correlated"]:  # each output is mixed with those before it
        reads = np.logical_or.accumulate(reads)
    source = Path(__file__).with_name("filter_routines.c.jinja").read_text(encoding="utf-8")
    return Template(
        source, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    ).render(
        facts,
        safeguards=safeguards,
        unrolled=len(model.states) <= _LARGEST_UNROLLED,
        compensated=keeps_increments(precision),
        f="f" if precision == "float32" else "",
        tiny=number(_TINY[precision]),
        turn=number(2 * math.pi),
        pinned=number(PINNED),
        small=len(model.states) <= _LARGEST_INLINED and len(model.h) <= _LARGEST_INLINED,
        reads=reads.astype(int).tolist(),
        first=reads.argmax(axis=1).tolist(),
        limits=limited and {"indices": limited, "low": numbers(low), "high": numbers(high)},
        gate=safeguards.gate and numbers(np.square(safeguards.gate)),
        adaptation=adaptation and {"threshold": number(adaptation.threshold), "share": number(1 - adaptation.fading)},
    )
