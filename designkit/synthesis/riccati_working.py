"""What the derivations of a Kalman filter and an LQR share: the weights, and the decoupled blocks one by one."""

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.design.forms import Form
from designkit.math.arithmetic import balls
from designkit.synthesis.blocks import Block, connected_blocks
from designkit.synthesis.weights import Weights

_MOST_BLOCKS = 12
_LARGEST_IN_FULL = 3
OUTSIDE_THE_BLOCKS = " Outside the blocks it is zero, but for rounding errors that are not shown here."


def riccati_blocks(form: Form, weights: Weights) -> list[Block]:
    """The blocks that neither the plant nor the weights couple. There are none unless there are a few."""
    A, C = (matrix != 0 for matrix in _pair(form))
    Q, R, N = (matrix != 0 for matrix in (weights.Q, weights.R, weights.N))
    if form.letter == "L" and form.plant.system.G.size:
        inlet = form.plant.system.G != 0
        Q = inlet @ Q @ inlet.T
        N = inlet @ N
    blocks = connected_blocks(A | Q, C | N.T, R)
    return blocks if 1 < len(blocks) <= _MOST_BLOCKS else []


def block_steps(form: Form, blocks: list[Block], P: Array, gain: Array) -> list[Step]:
    """`gain` is in the pair's orientation."""
    feedback = form.letter == "K"
    A, B = form.model.letters
    pair = _pair(form)
    steps = []
    for number, (states, signals) in enumerate(blocks, start=1):
        own, measured = np.ix_(states, states), np.ix_(signals, states)
        matrices = {
            A: pair[0][own],
            B if feedback else "C": pair[1][measured],
            "P": P[own],
            form.letter: gain[np.ix_(states, signals)],
        }
        lines = [equation(f"{name}_{{b}}", form.shown(matrix)) for name, matrix in matrices.items() if matrix.size]
        served = text.named(form.columns[signal] for signal in signals) or f"no {'input' if feedback else 'output'}"
        sentence = f"It holds {text.named(form.rows[state] for state in states)}, with {served}."
        steps.append(step(f"Block {number} of {len(blocks)}", sentence, numbers=lines))
    return steps


def split_in_words(blocks: list[Block]) -> str:
    if not blocks:
        return ""
    return (
        f" The states fall into {len(blocks)} groups that neither the plant nor the weights couple. So P is block "
        "diagonal, and each block obeys an equation of its own."
    )


def within_blocks(gain: Array, blocks: list[Block]) -> Array:
    """The gain without the rounding errors that the solver leaves outside the blocks, where it is exactly zero."""
    if not blocks:
        return gain
    cleaned = np.zeros_like(gain)
    for states, signals in blocks:
        cleaned[np.ix_(states, signals)] = gain[np.ix_(states, signals)]
    return cleaned


def weight_lines(weights: Weights, point: balls.Point | None = None) -> list[str]:
    """Q, R and any N, in symbols or at a point."""
    matrices = {"Q": weights.Q, "R": weights.R} | ({"N": weights.N} if weights.correlated else {})
    return [
        equation(letter, _compact(matrix if point is None else balls.floats_at(matrix, point)))
        for letter, matrix in matrices.items()
    ]


def _compact(matrix: Array) -> str:
    """A large diagonal matrix is written by its diagonal."""
    rows, columns = matrix.shape
    if rows != columns or rows <= _LARGEST_IN_FULL or np.any(matrix[~np.eye(rows, dtype=bool)] != 0):
        return notation.latex(matrix)
    diagonal = np.diag(matrix).tolist()
    if len(set(diagonal)) == 1:
        return notation.combination([(diagonal[0], "I")])
    return rf"\mathrm{{diag}}\left({', '.join(map(notation.latex, diagonal))}\right)"


def _pair(form: Form) -> tuple[Array, Array]:
    """The plant's own matrices over one sample, which for a controller are transposed."""

    def enclosed() -> tuple[Array, Array]:
        system = form.model.numbers()
        return form.pair(system) if form.letter == "K" else (system.A, system.C)

    A, C = balls.rounded_each(enclosed)
    return A, C
