"""The filter's model, Jacobians and equations as steps of a derivation."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.findings import Step, Table, equation, step
from designkit.core.formatting import notation, text
from designkit.math.symbolic.expressions import jacobian
from designkit.model.building import written_model
from designkit.model.descriptor import identity
from designkit.model.model import Model
from designkit.model.plant import Plant
from designkit.model.unheard import noises_in_outputs
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.safeguards import Safeguards

_LONGEST_ROW = 45  # operations, past which a matrix is listed by its entries
_LONGEST_ENTRY = 25  # operations, past which shared parts get names
_SHORTEST_NAMED = 4


def derivation(plant: Plant, assumptions: Assumptions, reading: str) -> list[Step]:
    model = _with_unknown_parameters(plant)
    return [
        _model(plant, model),
        _law(plant),
        _ERROR,
        _jacobians(plant, model, noisy_inputs=_has(assumptions, "input_noise")),
        _noise(plant, [state.name for state in model.states], assumptions, reading),
        _GAIN,
    ]


def _has(assumptions: Assumptions, noise: str, rows: slice = slice(None)) -> bool:
    return bool(np.any(assumptions.entries(noise)[rows] != 0))


def _variance(key: str, variance: float | sp.Expr) -> str:
    if variance == 0:
        return ""
    is_formula = isinstance(variance, sp.Expr) and variance.free_symbols
    return f"{key} = {text.formula(text.with_decimals(variance)) if is_formula else format(float(variance), '.3g')}"


def _with_unknown_parameters(plant: Plant) -> Model:
    """A derived parameter keeps its name, unless it must follow the estimate of one that is unknown."""
    unknown = [plant.parameters[name].symbol for name in plant.unknown_parameters]
    following = {name: value for name, value in plant.parameters.definitions.items() if value.has(*unknown)}
    return written_model(plant).substituted(following).with_constant_states(unknown)


def _model(plant: Plant, model: Model) -> Step:
    sentence = f"f is the {'next state' if plant.discrete else 'rate of the state'}, and h the outputs."
    if plant.unknown_parameters:
        sentence += f" The state also holds {text.named(plant.unknown_parameters)}, which only noise can move."
    columns = {"x": model.states, "f": model.f, "h": model.h}
    if model.solves:
        sentence += " The last equations are linear in z, and the filter solves them in numbers wherever it needs f."
        columns["z"] = model.solved
    lines = [equation(letter, notation.column(column)) for letter, column in columns.items()]
    return step("The filter's model", sentence, [*lines, *(line for solve in model.solves for line in solve.written())])


def _jacobians(plant: Plant, model: Model, noisy_inputs: bool) -> Step:
    """Each is named by its letter, its function and its variable."""
    wanted = [("A", "f", "x", ""), ("H", "h", "x", "")]
    wanted += [("G", "f", "d", ", for the disturbances d")] if plant.disturbances else []
    wanted += [("N", "h", "d", ", for those in the outputs")] if noises_in_outputs(plant) else []
    wanted += [("B", "f", "u", ", for the noisy inputs")] if noisy_inputs else []
    meanings = text.listed(f"{letter} = ∂{function}/∂{variable}{use}" for letter, function, variable, use in wanted)
    sentence = f"{meanings}. The filter evaluates them at its estimate. Entries that are not listed are zero."
    functions = {"f": model.f, "h": model.h, "r": [residual for solve in model.solves for residual in solve.residuals]}
    variables = {"x": model.states, "d": model.disturbances, "u": model.inputs, "z": model.solved}

    def slopes(function: str, variable: str) -> Array:
        matrix = jacobian(functions[function], variables[variable], through_corners=True)
        if (function, variable) != ("f", "d"):
            return matrix
        return np.hstack([matrix, identity(len(matrix))[:, list(plant.wandering_biases)]])

    if not model.solves:
        matrices = {letter: slopes(function, variable) for letter, function, variable, _ in wanted}
        return step("The Jacobians", sentence, _written(matrices, plant))
    sentence += " Below, r is the left side less the right of the equations for z, and a subscript is a partial slope."
    rules = [f"{letter} = {g}_{{{v}}} - {g}_{{z}} r_{{z}}^{{-1}} r_{{{v}}}" for letter, g, v, _ in wanted]
    pairs = dict.fromkeys(pair for _, g, v, _ in wanted for pair in ((g, v), (g, "z"), ("r", "z"), ("r", v)))
    lines = tuple(_written({f"{{{g}_{{{v}}}}}": slopes(g, v) for g, v in pairs}, plant))
    if notation.is_checkable(lines):
        return step("The Jacobians", sentence, lines, rules=rules)
    return Step("The Jacobians", sentence, tuple(rules), folded=lines)


def _law(plant: Plant) -> Step:
    moved = r"f(\hat{x}, u)" if plant.discrete else r"\hat{x} + \int_0^T f(x(t), u)\,dt, \quad x(0) = \hat{x}"
    sentence = (
        "The filter predicts with the plant's own equations, and corrects each prediction by a gain K times the "
        "innovation ỹ. A hat marks an estimate, a bar a prediction, and ⁺ the next sample."
    )
    lines = [r"\tilde{y} = y - h(\bar{x}, u)", r"\hat{x} = \bar{x} + K \tilde{y}", rf"\bar{{x}}^{{+}} = {moved}"]
    return step("The observer's equation", sentence, lines)


_ERROR = step(
    "The error dynamics",
    "Subtract the filter's equations from the plant's, and keep the first order in the error. H is the Jacobian of h, "
    "and F that of the prediction. The sensors add the noise v, and the process adds w over a sample.",
    [
        r"e = x - \hat{x}, \quad \bar{e} = x - \bar{x}",
        r"e \approx \left(I - K H\right) \bar{e} - K v",
        r"\bar{e}^{+} \approx F e + w",
    ],
)
_GAIN = step(
    "The least covariance",
    "No poles are chosen: the wanted gain is the one with the least covariance P of the error. P is quadratic in K, so "
    "complete the square. The Jacobians move with the estimate, so the filter finds K again at every sample.",
    [
        r"P = (I - K H) \bar{P} (I - K H)^{\top} + K R K^{\top}",
        r"K = \bar{P} H^{\top} \left(H \bar{P} H^{\top} + R\right)^{-1}",
        r"\bar{P}^{+} = F P F^{\top} + \mathrm{cov}(w)",
    ],
)


def _written(matrices: dict[str, Array], plant: Plant) -> Iterator[str]:
    entries = [entry for matrix in matrices.values() for entry in matrix.flat]
    if max(map(sp.count_ops, entries)) > _LONGEST_ENTRY:
        definitions, entries = _with_shared_parts(entries, plant)
        yield from (equation(*each) for each in definitions)
    remaining = iter(entries)
    for letter, matrix in matrices.items():
        short = np.array(list(itertools.islice(remaining, matrix.size)), dtype=object).reshape(matrix.shape)
        if sum(max(sp.count_ops(entry) + 1 for entry in column) for column in short.T) <= _LONGEST_ROW:
            yield equation(letter, short)
        else:
            yield from (
                equation(f"{letter}_{{{i + 1},{j + 1}}}", each) for (i, j), each in np.ndenumerate(short) if each != 0
            )


def _with_shared_parts(entries: Sequence[sp.Expr], plant: Plant) -> tuple[list[tuple[sp.Expr, sp.Expr]], list[sp.Expr]]:
    """Only parts that are long enough to deserve a name get one."""
    shared, short = sp.cse(list(entries), (sp.Dummy() for _ in itertools.count()))
    taken = {*plant.parameters, *plant.states, *plant.inputs, *plant.outputs, *plant.disturbances}
    names = (sp.Symbol(name) for k in itertools.count(1) if (name := f"s_{k}") not in taken and f"s{k}" not in taken)
    places, definitions = dict[sp.Expr, sp.Expr](), []
    for dummy, part in shared:
        places[dummy] = part.xreplace(places)
        if sp.count_ops(places[dummy]) >= _SHORTEST_NAMED:
            definitions.append((next(names), places[dummy]))
            places[dummy] = definitions[-1][0]
    return definitions, [each.xreplace(places) for each in short]


def _noise(plant: Plant, names: Sequence[str], assumptions: Assumptions, reading: str) -> Step:
    inlets, kind = len(plant.noise_inlets), "Q_density" if assumptions.white else "Q"
    Q, R, W = map(assumptions.entries, ("Q", "R", "input_noise"))
    process = np.diag(Q)
    rows = [
        (f"`{name}`", f"{start:.6g}", f"{np.sqrt(variance):.3g}", _variance(kind, noise))
        for name, start, variance, noise in zip(
            names, assumptions.estimate, np.diag(assumptions.covariance), process[inlets:], strict=True
        )
    ]
    for key, signals, variances in (
        (kind, plant.noise_inlets, process[:inlets]),
        ("input_noise", plant.inputs, np.diag(W)),
        ("R", plant.outputs, np.diag(R)),
    ):
        rows += [
            (f"`{name}`", "", "", _variance(key, size))
            for name, size in zip(signals, variances, strict=True)
            if size != 0
        ]
    matrices = {"P_0": assumptions.covariance, "Q": Q, "R": R, "W": W}
    correlated = tuple(equation(letter, M) for letter, M in matrices.items() if np.any(np.diag(np.diag(M)) != M))
    table = Table(("Signal", "Starts at", "With the standard deviation", "Noise variance"), rows)
    return Step("The start and the noise", reading, correlated, table=table)


def recurrence(
    plant: Plant, assumptions: Assumptions, safeguards: Safeguards, steps: int | None, algorithm: str
) -> list[Step]:
    return [
        step("Correct", " ".join(_corrections(plant, assumptions, safeguards)), _CORRECT),
        step("Predict", *_prediction(plant, assumptions, steps, algorithm)),
        *(
            [step("After each of the two", " ".join(afterwards))]
            if (afterwards := list(_constraints(plant, safeguards)))
            else []
        ),
    ]


_CORRECT = (
    r"\tilde{y} = y - h(\bar{x}, u)",
    r"S = H \bar{P} H^{\top} + R",
    r"K = \bar{P} H^{\top} S^{-1}",
    r"\hat{x} = \bar{x} + K \tilde{y}",
    r"P = (I - K H) \bar{P} (I - K H)^{\top} + K R K^{\top}",
)
_RUNGE_KUTTA = (
    r"k_i = f(x + c_i \tau k_{i-1}, u), \quad c = (0, \tfrac{1}{2}, \tfrac{1}{2}, 1)",
    r"J_i = A(x + c_i \tau k_{i-1}, u) \left(I + c_i \tau J_{i-1}\right)",
    r"x \leftarrow x + \tfrac{\tau}{6} (k_1 + 2 k_2 + 2 k_3 + k_4)",
    r"F \leftarrow \left(I + \tfrac{\tau}{6} (J_1 + 2 J_2 + 2 J_3 + J_4)\right) F",
)


def _corrections(plant: Plant, assumptions: Assumptions, safeguards: Safeguards) -> Iterator[str]:
    yield "A bar marks a prediction, ỹ the innovation and S its covariance. Leave out the rows of a missing output."
    if _has(assumptions, "input_noise") and plant.model.depends_on(plant.model.h) & set(plant.model.inputs):
        yield "R includes the inputs' noise where it reaches y. Its correlation with the prediction is neglected."
    if noises_in_outputs(plant):
        yield "R includes N Q Nᵀ, for the disturbances in the outputs."
    if safeguards.output_angles:
        yield f"Wrap the innovation of {_to_half_turns(plant.outputs, safeguards.output_angles)} first."
    if parts := [plant.outputs[j] for j in safeguards.attitude_outputs]:
        yield f"Change the sign of {text.named(parts)} together where that brings them nearer to what is expected."
    if adaptation := safeguards.adaptation:
        yield (
            f"For each output, keep a mean of ỹ²/S that fades by {adaptation.fading:g} a sample. Where the "
            "largest is above "
            f"{adaptation.threshold:g}, multiply P̄ by that ratio, divide the means by it, and find S again."
        )
    if gates := [
        f"{gate:g} for `{name}`" for name, gate in zip(plant.outputs, safeguards.gate, strict=False) if gate < np.inf
    ]:
        limit = f"{safeguards.gate[0]:g}" if len(set(safeguards.gate)) == 1 else text.listed(gates)
        yield f"Leave out, too, an output whose innovation has more standard deviations than the gate, {limit}."
    yield "The exported C does the same on the factors of P = U D Uᵀ, which rounding cannot make indefinite."


def _prediction(plant: Plant, assumptions: Assumptions, steps: int | None, algorithm: str) -> tuple[str, list[str]]:
    if plant.discrete:
        sentence, lines = "", [r"\bar{x} = f(\hat{x}, u)", r"F = A(\hat{x}, u)"]
    elif steps == 0:
        sentence = algorithm
        lines = [r"\bar{x} = \hat{x} + \int_0^T e^{A t}\,dt\,f(\hat{x}, u)", "F = e^{A T}"]
    else:
        sentence = f"{algorithm} Start from x = x̂ and F = I, take each step of length τ, and end at x̄ = x."
        sentence, lines = f"{sentence} F is then the Jacobian of the map that moves the state.", list(_RUNGE_KUTTA)
    inlets, terms = len(plant.noise_inlets), [r"F P F^{\top}"]
    if assumptions.white and _has(assumptions, "Q"):
        inlet = r"G Q G^{\top}" if _has(assumptions, "Q", slice(inlets)) else "Q"
        terms.append(rf"\int_0^T F(t)\,{inlet} F(t)^{{\top}}\,dt")
        sentence += " F(t) is the same Jacobian from t to the sample's end."
    elif _has(assumptions, "Q"):
        terms += [r"F_d Q_d F_d^{\top}"] if _has(assumptions, "Q", slice(inlets)) else []
        terms += ["Q"] if _has(assumptions, "Q", slice(inlets, None)) else []
        sentence += (
            " F_d is that of x̄ in the disturbances, and Q_d their part of Q."
            if _has(assumptions, "Q", slice(inlets))
            else ""
        )
    if _has(assumptions, "input_noise"):
        terms.append(r"F_u W F_u^{\top}")
        sentence += " F_u is that of x̄ in the inputs, and W is `input_noise`."
    return sentence.strip(), [*lines, rf"\bar{{P}} = {' + '.join(terms)}"]


def _constraints(plant: Plant, safeguards: Safeguards) -> Iterator[str]:
    names = (*plant.states, *plant.unknown_parameters)
    if limits := [f"`{names[i]}` from {low:g} to {high:g}" for i, low, high in safeguards.limits]:
        yield (
            f"Keep {text.listed(limits)}: take each violated limit in turn as a measurement without noise, "
            "until none is "
            "violated. Keep the estimate that this gives, but not its covariance."
        )
    if safeguards.angles:
        yield f"Wrap {_to_half_turns(names, safeguards.angles)}."
    if plant.unit_length:
        yield f"Divide {text.named(plant.unit_length)} by their length, and leave P as it is."


def _to_half_turns(names: Sequence[str], turns: Mapping[int, float]) -> str:
    by_turn = {turn: [names[index] for index in turns if turns[index] == turn] for turn in turns.values()}
    return text.listed(
        f"{text.named(angles)} to ±{'π' if turn == 2 * np.pi else f'{turn / 2:g}'}" for turn, angles in by_turn.items()
    )
