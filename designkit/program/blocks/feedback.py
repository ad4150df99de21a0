"""A controller around any estimator: references, integrators, limits, and the prediction across delays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.program.blocks.constraints import WRAP
from designkit.program.blocks.delays import shift
from designkit.program.control import MEANINGS, Command, Control, Steering, Tracked
from designkit.program.formulas import evaluated
from designkit.program.graph.code import Buffer, Code, named, vector
from designkit.program.graph.functions import all_of, is_finite, negation, rarely, select
from designkit.program.graph.nodes import Value
from designkit.program.graph.variables import Variable, coefficient, member
from designkit.program.number_format import keeps_increments, stored_within
from designkit.program.program import Interval, Program, Reading, block, time_of
from designkit.program.status import Status, flag
from designkit.program.sums import ACCUMULATE


@block
def with_controller(program: Program, control: Control, in_the_model: bool = False) -> Program:
    """The gains are members of the model where a schedule is to set them."""
    law = _Law(program, control, in_the_model)
    gains = [coefficient(name, gain, MEANINGS[name]) for name, gain in control.gains.items()] if in_the_model else []
    note = ""
    if control.computing_delay:
        note = (
            f"An input acts {control.computing_delay} sample(s) after the one in which it is computed. Pass each input "
            "when it is computed: that delay is accounted for here."
        )
    return program.extended(
        *gains,
        *law.members(),
        note=note,
        correct=law.correct,
        predict=law.predict,
        steering=Steering(control, law.command, law.previous, law.take_over),
        takes_any_step=program.takes_any_step and not (control.integrated or control.computing_delay),
    )


@dataclass(frozen=True)
class _Law:
    inner: Program
    control: Control
    in_the_model: bool

    @property
    def _memory(self) -> str:
        """The member that holds the latest inputs. An estimator's own serves, where one sample is enough."""
        return "last_input" if "last_input" in self.inner and not self.control.computing_delay else "sent"

    def members(self) -> list[Variable]:
        control, inputs, count = self.control, self.inner.inputs, len(self.control.integrated)
        sent = np.tile(self.inner.resting_input, max(control.computing_delay, 1) * (self._memory == "sent"))
        hides = control.curvature is not None and control.curvature.is_hidden
        return [
            member(
                "reference", len(control.tracked), meaning="the latest references", start=control.resting_references
            ),
            member("sent", len(sent), meaning="the latest inputs, the newest first", start=sent),
            member("hidden", inputs * hides, meaning="the part of the input that the linear model leaves out"),
            member("integral", count, meaning="the integrators"),
            member("integral_carry", count * keeps_increments(self.inner.precision), meaning="their rounding so far"),
            member("integrand", count, meaning="this sample's reading of each integrated signal", start=np.nan),
            member("demand", inputs * self._unwinds, meaning="this sample's command before its limits", start=np.nan),
        ]

    @property
    def _unwinds(self) -> bool:
        return "unwinding" in self.control.gains

    def _gain(self, code: Code, name: str) -> Buffer | Array:
        return code[name] if self.in_the_model else self.control.gains[name]

    def _times(self, code: Code, name: str, signal: Callable[[], Buffer | Array]) -> Array | float:
        """Zero where the law has no such gain."""
        return code.product(self._gain(code, name), signal(), f"{name}_term") if name in self.control.gains else 0.0

    def _values(self, code: Code, name: str) -> Array:
        return code[name].values() if self.in_the_model else self.control.gains[name]

    def _estimate(self, code: Code) -> Buffer:
        """That of the state which the latest readings tell of."""
        return code["delayed" if "delayed" in code else "estimate"]

    def _references(self, code: Code) -> Array:
        return code["reference"].values() if self.control.tracked else np.zeros(0)

    def _hidden(self, code: Code) -> Array | float:
        return code["hidden"].values() if "hidden" in code else 0.0

    def _evaluated(self, code: Code, formulas: Sequence[sp.Expr], estimate: Array, r: Array, u: Array) -> Array:
        known = dict(zip(self.control.symbols, [*estimate, *r, *u, time_of(code)], strict=True))
        if self.control.parameters:
            known |= dict(zip(self.control.parameters, code["parameters"], strict=True))
        return evaluated(formulas, known)

    def _sent(self, code: Code) -> Buffer | Array:
        """Every input that is remembered, the latest first: those still being computed, and then the estimator's."""
        if "past" not in code:
            return code[self._memory]
        return (
            np.concatenate([code["sent"].values(), code["past"].values()])
            if self.control.computing_delay
            else code["past"]
        )

    def previous(self, code: Code) -> Array:
        return code[self._memory].values()[: self.inner.inputs] + self._hidden(code)

    def _acting(self, code: Code, u: Array) -> Array:
        """The input that the estimator is told of."""
        if self.control.computing_delay:
            return code["sent"].values()[-len(u) :]
        return u - self._hidden(code)

    def correct(self, code: Code, reading: Reading, u: Array) -> None:
        acting = self._acting(code, u)
        self.inner.correct(code, reading, acting)
        for row, index in enumerate(self.control.integrated):
            signal = self.control.tracked[index]
            if signal.is_output:
                code["integrand"][row] = self._reading(code, reading, signal.place, acting)
            else:
                code["integrand"][row] = self._estimate(code)[signal.place]

    def _reading(self, code: Code, reading: Reading, output: int, u: Array) -> Value:
        """An output as the estimator took it; or, where that skipped it, as it is estimated."""
        waits = self.control.waits
        y = code["readings"][waits[output] * len(waits) + output] if any(waits) else reading.y[output]
        if "past" in code:
            u = code["past"].values()[-len(u) :]
        estimate = self._estimate(code)
        if self.control.outputs:
            expected = self._evaluated(code, self.control.outputs, estimate.values(), self._references(code), u)
        else:
            expected = code.product(code["C"], estimate, "Cx")
            expected = expected + code.product(code["D"], u, "Du") if "D" in code else expected
            expected = expected + code["offset"].values() if "offset" in code else expected
        return select(is_finite(code["innovation"][output]), y, expected[output])

    def _unlimited(self, code: Code) -> Array:
        """The command v, but for the integrators."""
        control, estimate, r = self.control, self._estimate(code), self._references(code)
        resting = self.inner.resting_input
        x: Buffer | Array = estimate
        if control.angles:
            code.comment("An angle counts from where it is to rest, the short way round.")
            x = estimate.values()
            for index, (turn, formula) in control.angles.items():
                centre = self._evaluated(code, [formula], estimate.values(), r, resting)[0]
                x[index] = centre + code.call(WRAP, x[index] - centre, turn)
        code.comment("v = feedforward + N r - K x, less the inputs that have yet to act" if r.size else "v = -K x")
        v = self._times(code, "N", lambda: r) - code.product(self._gain(code, "K"), x, "Kx")
        v = v + self._values(code, "feedforward") if "feedforward" in control.gains else v
        v = v - self._times(code, "K_sent", lambda: self._sent(code))
        if control.resting:
            code.comment("The state and the input at which the equations rest.")
            rest = named("rest", self._evaluated(code, control.resting, estimate.values(), r, resting))
            v = v + self._times(code, "K_rest", lambda: rest)
        if control.curvature is None or not control.curvature.is_hidden:
            return v
        code.comment("What the equations need at rest, beyond the linear model.")
        formulas = control.curvature.formulas[-self.inner.inputs :]
        added = named("curvature", self._evaluated(code, formulas, estimate.values(), r, resting))
        pairs = zip(added, code["hidden"], strict=True)
        code["hidden"].assign([select(is_finite(new), new, old) for new, old in pairs])
        return v + added

    def command(self, code: Code, added: Array | float, limits_are_off: Value) -> Command:
        previous = self.previous(code)
        v = named("v", self._unlimited(code) - self._times(code, "K_integral", lambda: code["integral"]) + added)
        if self._unwinds:
            code["demand"].assign(v)
        code.comment("The limits. A command that is not finite leaves the input as it was.")
        limits = stored_within(self.control.limits, self.inner.precision).tolist()
        finite = [select(is_finite(wanted), wanted, last) for wanted, last in zip(v, previous, strict=True)]
        u = vector([select(limits_are_off, u, _clamped(u, *ends)) for u, ends in zip(finite, limits, strict=True)])
        return Command(u, negation(all_of(map(is_finite, v))))

    def predict(self, code: Code, u: Array, interval: Interval) -> None:
        pairs = zip(u, self.previous(code), strict=True)
        held = vector([select(is_finite(given), given, last) for given, last in pairs])
        if self.control.integrated:
            self._integrate(code, held)
        self.inner.predict(code, self._acting(code, u), interval)
        if self.control.computing_delay:
            flag(code, Status.INPUT_HELD, negation(all_of(map(is_finite, u))))
        if self._memory == "sent":
            shift(code, code["sent"], held - self._hidden(code))

    def _integrate(self, code: Code, u: Array) -> None:
        code.comment("z = z + T (y - r), and what the limits have cut off" if self._unwinds else "z = z + T (y - r)")
        control, r = self.control, self._references(code)
        pairs = zip(code["integrand"], control.integrated, strict=True)
        errors = vector([_short_way(code, y - r[index], control.tracked[index]) for y, index in pairs])
        if "feedthrough" in control.gains:
            sent = self._sent(code)
            inputs = np.concatenate([u - self._hidden(code), sent.values() if isinstance(sent, Buffer) else sent])
            errors = errors + code.product(self._gain(code, "feedthrough"), inputs, "fed_through")
        changes = errors * self._values(code, "integration_step")[0]
        changes = changes + self._times(code, "unwinding", lambda: u - code["demand"].values())
        for row, change in enumerate(named("change", changes)):
            with code.when(is_finite(change)):
                if "integral_carry" in code:
                    code.call(ACCUMULATE, code["integral"].part(row), code["integral_carry"].part(row), change)
                else:
                    code["integral"][row] += change
        for name in ("integrand", "demand"):
            if name in code:
                code[name].fill(np.nan)

    def take_over(self, code: Code, y: Array, u: Array, init: Callable[[Array], object]) -> None:
        control = self.control
        code.comment("A value that is not finite is taken as that of the operating point.")
        y, u = (
            vector([select(is_finite(value), value, rest) for value, rest in zip(given, resting.tolist(), strict=True)])
            for given, resting in ((y, control.resting_outputs), (u, self.inner.resting_input))
        )
        code.comment("The state at rest, with the loads that explain these readings under this input.")
        estimate = code.product(control.start[:, :-1], np.concatenate([y, u]), "at_rest") + control.start[:, -1]
        r = vector([(y if signal.is_output else estimate)[signal.place] for signal in control.tracked])
        told = u
        if control.curvature:
            at_the_point = self.inner["estimate"].value
            assert at_the_point is not None
            curvature = self._evaluated(code, control.curvature.formulas, at_the_point, r, u)
            curvature = vector([select(is_finite(entry), entry, 0.0) for entry in curvature])
            estimate = estimate + code.product(control.curvature.on_start, curvature, "curvature")
            told = u - curvature[-len(u) :] if control.curvature.is_hidden else u
        init(estimate)
        for name in ("sent", "past", "last_input"):
            for index in code.loop("i", len(code[name]) // len(u)) if name in code else ():
                for j, value in enumerate(told):
                    code[name][index * len(u) + j] = value
        if control.tracked:
            code["reference"].assign(r)
        if control.integrated or "hidden" in code:
            excess = self._unlimited(code) - u
        if control.first_correction.any():
            code.comment("These signals need not fit the model, so every reading corrects the estimate alike.")
            pushed = control.gains["K"] @ control.first_correction
            excess = excess - code.product(pushed[:, :-1], np.concatenate([y, told]), "corrected") - pushed[:, -1]
        if control.integrated:
            code.comment("The integrators make up the rest of this input.")
            code["integral"].assign(code.product(np.linalg.pinv(control.gains["K_integral"]), excess, "integral"))


def _clamped(u: Value, low: float, high: float) -> Value:
    u = select(rarely(u < low), low, u) if np.isfinite(low) else u
    return select(rarely(u > high), high, u) if np.isfinite(high) else u


def _short_way(code: Code, error: Value, signal: Tracked) -> Value:
    return error if signal.turn is None else code.call(WRAP, error, signal.turn)
