"""Placement with several signals, as steps of a derivation: block by block, where the gain decouples the plant."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import equation
from designkit.core.formatting import notation, text
from designkit.core.formatting.notation import latex
from designkit.design.working import determinant
from designkit.math.arithmetic import linear
from designkit.math.symbolic.chain_gain import ChainGain
from designkit.math.symbolic.chains import Pair
from designkit.math.symbolic.matching import Matching, match_coefficients
from designkit.model.formulas.worksheet import entry_names
from designkit.synthesis.blocks import Block, connected_blocks
from designkit.synthesis.closed_form import Problem
from designkit.synthesis.wanted_working import Show, Stage, polynomial_line

_LARGEST_MATCHED = 12  # states


def chain_blocks(problem: Problem, pair: Pair, how: ChainGain) -> list[Block]:
    """The diagonal blocks of A - LC. Each one's signals are the numbers of its chains."""
    A, C = pair
    reached = _nonzero(C[problem.chains.outputs])
    for chain, output in enumerate(problem.chains.outputs):
        vector = how.starts[:, [chain]]
        for _ in range(problem.chains.lengths[output]):
            reached[chain] |= _nonzero(vector)[:, 0]
            vector = linear.multiply(A, vector)
    joined = np.zeros((len(reached), len(reached)), dtype=bool)
    for first, second, _ in how.couplings:
        joined[first, second] = True
    return connected_blocks(np.zeros(A.shape, dtype=bool), reached, joined)


def _nonzero(matrix: Array) -> Array:
    return np.array([not linear.is_zero(entry) for entry in matrix.flat], dtype=bool).reshape(matrix.shape)


def matched_lines(actual: Array, wanted: Array, variable: str) -> list[str]:
    """One equation for each power, of two monic polynomials."""
    sides = zip(range(len(actual) - 2, -1, -1), actual[1:], wanted[1:], strict=True)
    return [rf"{variable}^{{{power}}}:\quad {latex(left)} = {latex(right)}" for power, left, right in sides]


def with_unknowns(matching: Matching, unknowns: Array, show: Show) -> Array:
    """The coefficients of the characteristic polynomial, in a column of the gain's entries."""
    return show(matching.plant) + np.concatenate([[0], (show(matching.weights) @ unknowns)[:, 0]])


@dataclass(frozen=True)
class ChainWorking:
    """The stages for one derivation, in symbols or in numbers as `show` writes them."""

    problem: Problem
    pair: Pair
    how: ChainGain
    blocks: list[Block]
    show: Show

    def stages(self) -> Iterator[Stage]:
        yield self._sharing()
        if len(self.blocks) == 1:
            yield self._starts(self.blocks[0])
            yield self._closing(self.blocks[0])
            return
        for number, block in enumerate(self.blocks, start=1):
            stage = self._block(block)
            states = text.named(self.problem.form.rows[self.problem.chains.states[state]] for state in block.states)
            signals = text.named(self._signal(chain) for chain in block.signals)
            opening = f"It holds {states}, with {signals}."
            yield stage._replace(title=f"Block {number} of {len(self.blocks)}", text=f"{opening} {stage.text}")
        yield from self._cancelling()

    @property
    def _feedback(self) -> bool:
        return self.problem.form.letter.startswith("K")

    @property
    def _unknowns(self) -> Array:
        """The names of the gain's entries, for the states that can move and the signals that have a chain."""
        form, chains = self.problem.form, self.problem.chains
        return entry_names(form.unknowns(), form.model)[np.ix_(chains.states, chains.outputs)]

    @property
    def _lengths(self) -> list[int]:
        return [self.problem.chains.lengths[output] for output in self.problem.chains.outputs]

    def _signal(self, chain: int) -> str:
        return self.problem.form.columns[self.problem.chains.outputs[chain]]

    def _own_pair(self, block: Block) -> Pair:
        A, C = self.pair
        return A[np.ix_(block.states, block.states)], C[self.problem.chains.outputs][
            np.ix_(block.signals, block.states)
        ]

    def _sharing(self) -> Stage:
        a, c = self.problem.form.pair_letters
        lengths = text.listed(f"{length} for `{self._signal(chain)}`" for chain, length in enumerate(self._lengths))
        sentence = (
            f"With several {'inputs' if self._feedback else 'outputs'} the poles do not fix the gain, so a rule does. "
            "Each signal starts a chain with its row c of C, and in turn adds the next row cA, cA², … for as long as "
            f"all rows stay independent. The chains' lengths are {lengths}. A chain takes as many poles as it has "
            "rows: pairs and then real poles go, in the order given, to the chain with the most room left."
        )
        if self.how.couplings:
            sentence += " Two chains that have one place left each share a pair."
        rules = [rf"A \leftarrow {a}, \quad C \leftarrow {c}"] if (a, c) != ("A", "C") else []
        if len(self.blocks) == 1:
            return Stage("Share out the poles", sentence, self._shares(self.blocks[0]), rules)
        sentence += f" This splits the {self.problem.form.subject} matrix into {len(self.blocks)} decoupled blocks."
        return Stage("Share out the poles", sentence, [], rules)

    def _shares(self, block: Block) -> list[str]:
        """Each chain's own polynomial, and each shared pair as the matrix that has it as its eigenvalues."""
        variable = self.problem.form.model.variable
        lines = [
            polynomial_line(f"p_{{{chain + 1}}}", self._factors(chain), variable, self.show)
            for chain in block.signals
            if self.how.owned[chain]
        ]
        for first, second, (centre, upper, lower) in self.how.couplings:
            if first in block.signals:
                shared = np.array([[centre, upper], [-lower, centre]], dtype=object)
                lines.append(equation(_shared_name(first, second), self.show(shared)))
        return lines

    def _factors(self, chain: int) -> list[Array]:
        return [factor.polynomial for factor in self.how.owned[chain]]

    def _starts(self, block: Block) -> Stage:
        owners = np.repeat(range(len(self._lengths)), self._lengths)
        rows = self.how.rows[np.ix_(np.flatnonzero(np.isin(owners, block.signals)).tolist(), block.states)]
        lines = [equation(r"\mathcal{O}_{c}", self.show(rows)), *self._columns("t", self.how.starts, block)]
        sentence = "Stack the chains' rows. Each tᵢ is the column of their inverse that belongs to the end of chain i."
        return Stage("Chains of rows", sentence, lines)

    def _columns(self, letter: str, matrix: Array, block: Block) -> list[str]:
        return [
            equation(_vector(letter, chain), self.show(matrix[np.ix_(block.states, [chain])]))
            for chain in block.signals
        ]

    def _closing(self, block: Block) -> Stage:
        sentence = "As in Ackermann's formula, a chain's polynomial in A, times its tᵢ, gives a column vᵢ."
        rules = list(self._target_rules(block))
        if any(first in block.signals for first, _, _ in self.how.couplings):
            sentence += " The matrix Λ has a shared pair as its eigenvalues, and joins the two chains."
        lines = self._columns("v", self.how.targets, block)
        targets = _row([_vector("v", chain) for chain in block.signals])
        letter = "L_{b}" if len(self.blocks) > 1 else "L"
        gain = (letter.replace("L", "K") + r"^{\top}") if self._feedback else letter
        ends = self.show(self.how.ends[np.ix_(block.signals, block.signals)])
        if np.array_equal(ends, np.eye(len(ends), dtype=int)):
            rules.append(f"{gain} = {targets}")
        else:
            sentence += " Column i of W is C A^(nᵢ-1) tᵢ, where nᵢ is the chain's length."
            rules.append(rf"{gain} = {targets} \mathbf{{W}}^{{-1}}")
            lines.append(equation(r"\mathbf{W}", ends))
        return Stage("Close each chain", sentence, lines, rules)

    def _target_rules(self, block: Block) -> Iterator[str]:
        def applied(chain: int) -> str:
            return (rf"p_{{{chain + 1}}}(A)\," if self.how.owned[chain] else "") + _vector("t", chain)

        shared = {chain for first, second, _ in self.how.couplings for chain in (first, second)}
        yield from (f"{_vector('v', chain)} = {applied(chain)}" for chain in block.signals if chain not in shared)
        for first, second, _ in self.how.couplings:
            if first in block.signals:
                both = _row([applied(first), applied(second)])
                targets = _row([_vector("v", first), _vector("v", second)])
                yield f"{targets} = A {both} - {both} {_shared_name(first, second)}"

    def _block(self, block: Block) -> Stage:
        """By the simplest argument that serves."""
        if len(block.signals) == 1 and len(block.states) <= _LARGEST_MATCHED:
            return self._matched(block)
        if len(block.states) == 2 and not self.how.owned[block.signals[0]]:
            return self._assigned(block)
        return self._chained(block)

    def _assigned(self, block: Block) -> Stage:
        """Two states with two signals, which share a pair."""
        form, (A, C), shared = self.problem.form, self._own_pair(block), self._shared_pair(block)
        gain = self.how.gain[:, self.problem.chains.outputs][np.ix_(block.states, block.signals)]
        if self._feedback:
            letters = ("A_{b}", "B_{b}", "K_{b}")
            rule = rf"K_{{b}} = B_{{b}}^{{-1}} A_{{b}} - {shared}^{{\top}} B_{{b}}^{{-1}}"
        else:
            letters = ("A_{b}", "C_{b}", "L_{b}")
            rule = rf"L_{{b}} = A_{{b}} C_{{b}}^{{-1}} - C_{{b}}^{{-1}} {shared}"
        matrices = zip(letters, (A, C, gain), strict=True)
        lines = [equation(letter, form.shown(self.show(matrix))) for letter, matrix in matrices]
        sentence = (
            "With a signal for each state, the gain can give the block any matrix. It gives one that is similar to Λ, "
            "whose eigenvalues are the shared pair."
        )
        return Stage("", sentence, [*self._shares(block), *lines], [rule])

    def _shared_pair(self, block: Block) -> str:
        return next(_shared_name(first, second) for first, second, _ in self.how.couplings if first in block.signals)

    def _chained(self, block: Block) -> Stage:
        starts, closing = self._starts(block), self._closing(block)
        lines = [equation("A", self.show(self._own_pair(block)[0])), *self._shares(block)]
        sentence = f"Here A is the block's own part. {starts.text} {closing.text}"
        return Stage("", sentence, [*lines, *starts.lines, *closing.lines], closing.rules)

    def _matched(self, block: Block) -> Stage:
        form, variable, (chain,) = self.problem.form, self.problem.form.model.variable, block.signals
        A, C = self._own_pair(block)
        unknowns = self._unknowns[np.ix_(block.states, block.signals)]
        matching = match_coefficients(A, C, self.how.shares[chain])
        actual = with_unknowns(matching, unknowns, self.show)
        closed = "A_{b} - B_{b} K_{b}" if self._feedback else "A_{b} - L_{b} C_{b}"
        solved = self.show(self.how.gain[block.states, self.problem.chains.outputs[chain]])
        lines = [
            *self._shares(block),
            equation(closed, form.shown(self.show(A) - unknowns @ self.show(C))),
            equation(determinant(closed, variable), notation.polynomial(list(actual), variable)),
            *matched_lines(actual, self.show(matching.wanted), variable),
            *(equation(name, entry) for name, entry in zip(unknowns.flat, solved, strict=True)),
        ]
        return Stage(
            "", "With one signal, match the coefficients of its own polynomial and solve.", list(dict.fromkeys(lines))
        )

    def _cancelling(self) -> Iterator[Stage]:
        """The gain's entries outside the blocks, which take the plant's own coupling out of the matrix."""
        A, C = self.pair
        outside = np.ones(A.shape, dtype=bool)
        for block in self.blocks:
            outside[np.ix_(block.states, block.states)] = False
        coupling = self.show(A)
        coupled = outside & (coupling != 0)
        if coupled.any():
            closed = coupling - self._unknowns @ self.show(C[self.problem.chains.outputs])
            sentence = (
                f"The plant itself couples some blocks. Set those entries of the {self.problem.form.subject} matrix "
                "to zero, which fixes the gain's entries outside the blocks."
            )
            yield Stage("Cancel the coupling", sentence, [f"{latex(entry)} = 0" for entry in closed[coupled]])


def _vector(letter: str, chain: int) -> str:
    return rf"\mathbf{{{letter}}}_{{{chain + 1}}}"


def _shared_name(first: int, second: int) -> str:
    return rf"\Lambda_{{{first + 1},{second + 1}}}"


def _row(entries: Sequence[str]) -> str:
    return entries[0] if len(entries) == 1 else latex(np.array([entries], dtype=object))
