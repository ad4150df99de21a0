"""The observability matrix of a pair (A, C), and the parts of the pair that it shows and hides."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from flint import ctx, nmod, nmod_mat

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.math.arithmetic import balls, linear

Pair = tuple[Array, Array]
_PRIME = 2**62 - 57


@dataclass(frozen=True)
class Chains:
    """Rows that span the observability matrix: c_i, c_i A, ... for each output i, as many as `lengths[i]`.

    Restricted to the columns in `states`, those rows form an invertible matrix.
    """

    lengths: tuple[int, ...]
    states: tuple[int, ...]

    @property
    def rank(self) -> int:
        return len(self.states)

    @property
    def outputs(self) -> list[int]:
        """The outputs that add something."""
        return [output for output, length in enumerate(self.lengths) if length]


def observability_matrix(A: Array, C: Array, blocks: int | None = None) -> Array:
    """[C; CA; CA²; ...], by default with as many blocks as there are states."""
    if held := linear.in_flint(A, C):
        powers = itertools.accumulate([held[0]] * ((blocks or len(A)) - 1), operator.mul, initial=held[1])
        return np.vstack(list(map(linear.from_flint, powers)))
    stack = [C]
    for _ in range((blocks or len(A)) - 1):
        stack.append(linear.multiply(stack[-1], A))
    return np.vstack(stack)


def chain_rows(A: Array, C: Array, lengths: Sequence[int]) -> Array:
    """The first `lengths[i]` rows c_i A^k of each output, one output after the other."""
    chains = [observability_matrix(A, C[i : i + 1], length) for i, length in enumerate(lengths) if length]
    return np.vstack([C[:0], *chains])


def find_chains(A: Array, C: Array) -> Chains:
    """Go down the observability matrix and keep each row that is independent of those above it."""
    if balls.is_exact(A) and balls.is_exact(C) and (chains := _chains_by_residues(A, C)):
        return chains
    order, outputs = len(A), len(C)
    blocks = math.ceil(order / outputs)
    while True:
        kept = set(linear.row_reduce(observability_matrix(A, C, blocks).T)[1])
        lengths = tuple(next(k for k in range(blocks + 1) if k * outputs + i not in kept) for i in range(outputs))
        if sum(lengths) == order:
            return Chains(lengths, tuple(range(order)))
        if max(lengths) < blocks:
            return Chains(lengths, tuple(linear.row_reduce(chain_rows(A, C, lengths))[1]))
        blocks = min(2 * blocks, order)


def _chains_by_residues(A: Array, C: Array) -> Chains | None:
    """A short cut for rationals, whose powers grow long. Rows that are independent modulo a prime are independent."""
    order, outputs = len(A), len(C)
    block, a = _residues(C), None
    rows: list[list[nmod]] = []
    while True:
        wanted = max(2 * len(rows), order)
        while len(rows) < wanted:
            if rows:
                a = _residues(A) if a is None else a
                block = block * a
            rows += block.tolist()
        kept = set(_pivots(nmod_mat(rows, _PRIME).transpose()))
        lengths = [sum(row % outputs == output for row in kept) for output in range(outputs)]
        if len(kept) == order:
            return Chains(tuple(lengths), tuple(range(order)))
        if max(lengths) < len(rows) // outputs:
            # The rank is no higher in rationals if one more row to each chain adds nothing.
            states = linear.row_reduce(chain_rows(A, C, [length + 1 for length in lengths]))[1]
            return Chains(tuple(lengths), tuple(states)) if len(states) == len(kept) else None


def _residues(matrix: Array) -> nmod_mat:
    """Of a whole multiple of the matrix, which has the same chains."""
    return nmod_mat(linear.to_flint(matrix, exact=True).numer_denom()[0], _PRIME)


def _pivots(matrix: nmod_mat) -> Iterator[int]:
    (reduced, rank), column = matrix.rref(), 0
    for row in range(rank):
        while reduced[row, column] == 0:
            column += 1
        yield column


def find_chains_sharply(pair: Callable[[], Pair]) -> Chains:
    """The same for numbers that may be balls. Their rank is a lower bound, made as good as precision allows."""
    for precision in balls.PRECISIONS:
        with ctx.workprec(precision):
            A, C = pair()
            chains = find_chains(A, C)
        if chains.rank == len(A) or (balls.is_exact(A) and balls.is_exact(C)):
            break
    if chains.rank != sum(chains.lengths):
        raise NotDerived("the rank of the observability matrix could not be told at the highest precision")
    return chains


def chains_by_priority(pair: Callable[[], Pair], first: int) -> Chains:
    """The chains when the outputs take their turns starting from this one."""
    chains = find_chains_sharply(lambda: (pair()[0], np.roll(pair()[1], -first, axis=0)))
    return Chains(chains.lengths[-first:] + chains.lengths[:-first], chains.states)


def visible_basis(A: Array, C: Array, chains: Chains) -> Array:
    """The R whose rows span what the outputs reveal, with the identity in the columns `chains.states`."""
    rows = chain_rows(A, C, chains.lengths)
    return linear.solve(rows[:, list(chains.states)], rows)


def observable_part(A: Array, C: Array, chains: Chains) -> Pair:
    """The observable pair (A_o, C_o) with R A = A_o R and C = C_o R."""
    if chains.rank == len(A):
        return A, C
    basis, states = visible_basis(A, C, chains), list(chains.states)
    both = np.vstack([linear.multiply(basis, A), C])
    if linear.is_symbolic(both) and not all(map(linear.is_zero, (both - linear.multiply(both[:, states], basis)).flat)):
        raise NotDerived("the given values hide modes that other values would not")
    return both[: chains.rank, states], C[:, states]


def unobservable_part(A: Array, C: Array, chains: Chains) -> Pair:
    """The pair (A_h, N): the columns of N span the states that reach no output, and A N = N A_h."""
    span = linear.null_space(visible_basis(A, C, chains), list(chains.states))
    others = [state for state in range(len(A)) if state not in chains.states]
    return linear.multiply(A[others], span), span
