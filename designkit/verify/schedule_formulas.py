"""A schedule as the expressions from which its program computes the model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls
from designkit.math.proofs.boxes import Box
from designkit.model.offsets import written_offsets
from designkit.model.sampling import DesignModel
from designkit.program.blocks.schedule import Flow, Formulas, Table
from designkit.program.program import Program
from designkit.verify.schedule import Schedule
from designkit.verify.scheduled_law import scheduled_gains


def formulas_of(schedule: Schedule, program: Program) -> Formulas:
    return _Writer(schedule, program).formulas()


def _symbols(name: str, *shape: int) -> Array:
    """No parameter can have such a name."""
    return np.array([sp.Symbol(f"{name}{list(index)}") for index in np.ndindex(shape)]).reshape(shape)


@dataclass(frozen=True, eq=False)
class _Writer:
    schedule: Schedule
    program: Program

    def formulas(self) -> Formulas:
        schedule, parameters = self.schedule, self.schedule.parameters
        members = self._members()
        members = {name: self._put_in(members[name]) for name in self.program.coefficients if name in members}
        helpers = {
            symbol: (kind, self._put_in(x)[()]) for symbol, (kind, x) in self._helpers.items() if kind != "diagonal"
        }
        singular = [
            [(self._put_in(whole)[()], list(self._put_in(terms))) for whole, terms in case] for case in self._singular()
        ]
        used = {symbol for matrix in members.values() for entry in matrix.flat for symbol in entry.free_symbols}
        return Formulas(
            {parameters[name].symbol: float(parameters.given[parameters[name].symbol]) for name in schedule.names},
            {symbol: (float(low), float(high)) for symbol, (low, high) in schedule.box.ranges.items()},
            members,
            self._exponential(used) if self._has_a_flow and self._model.sampled else None,
            self._table,
            helpers,
            singular,
        )

    @property
    def _model(self) -> DesignModel:
        return self.schedule.terms.flow

    @property
    def _has_a_flow(self) -> bool:
        return isinstance(self.schedule.observer, Observer) or "K" in self.program

    @cached_property
    def _top_rows(self) -> Array:
        """[A B], and the rates at the operating point where the program has a drift."""
        plant = self._model.plant
        drift = [written_offsets(plant).drift[:, np.newaxis]] if "drift" in self.program else []
        return np.hstack([*plant.system[:2], *drift])

    @cached_property
    def _flow(self) -> tuple[Array, Array]:
        """The discrete [A - I, B] with any drift, and the diagonal of A."""
        rows = self._top_rows
        if self._model.sampled:
            return _symbols("flow", *rows.shape), _symbols("diagonal", len(rows))
        return rows - np.eye(len(rows), rows.shape[1], dtype=int), np.diag(rows)

    def _exponential(self, used: set[sp.Symbol]) -> Flow | None:
        """None where nothing needs it, as for an observer on the equations with a table of gains."""
        increments, diagonal = self._flow
        if used.isdisjoint([*increments.flat, *diagonal]) and not self.schedule.formulas:
            return None
        return Flow(self._put_in(self._top_rows * self._model.sample_time), increments, diagonal)

    @cached_property
    def _table(self) -> Table | None:
        table = self.schedule.table
        return Table(_symbols("gains", table.values.shape[-1]), table.breakpoints, table.values) if table else None

    @cached_property
    def _helpers(self) -> dict[sp.Symbol, tuple[str, sp.Expr]]:
        return {symbol: helper for gain in self.schedule.formulas.values() for symbol, helper in gain.helpers.items()}

    @cached_property
    def _values(self) -> dict[sp.Symbol, sp.Expr]:
        """What stands for each symbol that the program does not know."""
        parameters = self.schedule.parameters
        own = {parameters[name].symbol: parameters[name].symbol for name in self.schedule.names}
        values = parameters.completed(parameters.given | own)
        if self._has_a_flow:
            increments, diagonal = self._flow
            entries = self._model.entry_symbols.items()
            values |= {symbol: increments[i, j] for symbol, (i, j) in entries if j < increments.shape[1]}
            values |= {symbol: diagonal[int(i)] for symbol, (kind, i) in self._helpers.items() if kind == "diagonal"}
        return values

    def _put_in(self, expressions: Any) -> Array:
        return balls.each(lambda entry: sp.S(entry).xreplace(self._values), np.array(expressions, dtype=object))

    def _members(self) -> dict[str, Array]:
        schedule = self.schedule
        members = {"parameters": np.array([schedule.parameters[name].symbol for name in schedule.in_the_equations])}
        gains = schedule.fixed_gains() | {letter: formula.matrix for letter, formula in schedule.formulas.items()}
        if schedule.table and self._table:
            gains |= schedule.table.split(self._table.symbols)
        if isinstance(schedule.observer, Observer):
            members |= self._of_the_observer(gains)
        return members | (self._of_the_law(gains["K"]) if "K" in self.program else {})

    def _of_the_observer(self, gains: dict[str, Array]) -> dict[str, Array]:
        schedule, terms = self.schedule, self.schedule.terms
        _, _, C, D, _ = self._model.plant.system
        x, u, y, _ = written_offsets(self._model.plant)
        (moved, diagonal), order = self._flow, len(x)
        if terms.lead is not None:
            assert terms.rest is not None
            moved = terms.lead @ moved + np.pad(terms.rest, [(0, 0), (0, int("drift" in self.program))])
            diagonal = np.diag(moved) + 1
        A = moved[:, :order].copy()
        np.fill_diagonal(A, diagonal)
        members = {"A": A, "A_rest": np.diag(moved), "B": moved[:, order : order + len(u)], "C": C, "D": D}
        members |= dict.fromkeys(("now", "ahead"), 0 * C.T) | terms.further
        if terms.coordinates:
            gains = gains | {"L": terms.coordinates[0] + terms.coordinates[1] @ gains["L"]}
        members |= {schedule.member(letter): gain for letter, gain in gains.items() if letter != "K"}
        if "drift" in self.program:
            taken_in = sum(gain @ C @ x for gain in terms.further.values())
            members |= {"drift": moved @ np.array([*-x, *-u, sp.S.One]) - taken_in, "offset": y - C @ x - D @ u}
        return members

    def _of_the_law(self, K: Array) -> dict[str, Array]:
        schedule, loop = self.schedule, self.schedule.loop
        assert loop is not None
        plant, order = loop.controller.plant, loop.controller.plant.order
        if loop.controller.is_plain and not loop.has_a_filter:
            x, u, _, _ = written_offsets(plant)
            unused = np.zeros((len(K), len(schedule.observer.estimates) - order), dtype=int)
            return {"K": np.hstack([K, unused]), "feedforward": u + K @ x}
        increments, first = self._flow[0][:order], self._model.plant.order
        A, B = increments[:, :order] + np.eye(order, dtype=int), increments[:, first : first + len(plant.inputs)]
        return scheduled_gains(loop.running_law(is_scheduled=True), Box(schedule.parameters, schedule.names), A, B, K)

    def _singular(self) -> list[list[tuple[sp.Expr, Any]]]:
        """Cases in which a formula has no value. In each, every condition holds: some sum is zero but for rounding."""
        observer, formulas = self.schedule.observer, self.schedule.formulas
        powers = {power for gain in formulas.values() for entry in gain.matrix.flat for power in entry.atoms(sp.Pow)}
        divisors = sorted({power.base for power in powers if power.exp.is_negative}, key=sp.default_sort_key)
        placed = isinstance(observer, Observer) and "L" in formulas and not observer.outcome.as_written
        cases = [case for case in observer.plant.observability().lost_when or [] if case != [0]] if placed else []
        cases += [[divisor] for divisor in divisors if divisor.is_Add]
        sums = [[(whole, sp.Add.make_args(whole)) for whole in case] for case in cases]
        # An entry of the exponential can cancel too, as sin(ωT) does; it is judged against its own first-order term.
        entries = self._model.entry_symbols.items() if divisors else ()
        period = self._model.sample_time
        return sums + [[(entry, [self._top_rows[place] * period])] for entry, place in entries if entry in divisors]
