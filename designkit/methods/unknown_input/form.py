"""ŵ⁺ = A_w ŵ + S⁻¹ (B̄ v + K y⁺) + L (y - C_w ŵ): the recurrence of the unknown-input observer."""

from dataclasses import dataclass
from functools import cached_property

from designkit.core.aliases import Array
from designkit.design.forms import ObserverForm, Predictor
from designkit.math.arithmetic import balls
from designkit.math.numeric.frequency import Realization
from designkit.math.symbolic.chains import Pair
from designkit.methods.unknown_input.augmentation import DescriptorModel
from designkit.methods.unknown_input.program import DescriptorRecurrence
from designkit.model.linear_system import LinearSystem
from designkit.model.modes import UnobservableSubspace, unobservable_subspace


@dataclass(frozen=True, eq=False)
class DescriptorForm(Predictor):
    """`plant` is the augmented one. The estimate of n uses the measurement just taken."""

    model: DescriptorModel
    name = "descriptor"
    instructions = (
        "Run these lines once a sample. In numbers, q is the part of the estimate that is known before the "
        "measurement, and ⁺ marks the next sample."
    )
    pair_letters = ("A_{w}", "C_{w}")
    state_letter = "w"
    idea = (
        "The observer is a copy of the explicit system, whose state w holds x and the unknown signals. The gain L "
        "feeds back the residual ỹ to correct it."
    )

    @cached_property
    def hidden(self) -> UnobservableSubspace:
        return unobservable_subspace(*self.model.construction.unsampled, self.plant)

    def untouched(self, gain: Array) -> Pair:
        return self.model.construction.unsampled

    def measured_gains(self) -> Pair:
        """What y⁺ and y add to the estimate, at the working precision."""
        built, point = self.model.construction, self.model.point
        return balls.evaluate_array(built.direct, point), balls.evaluate_array(built.lagged, point)

    def realize(self, system: LinearSystem, gain: Array) -> Realization:
        direct, lagged = self.measured_gains()
        return DescriptorRecurrence(system, *self.timed_gains(system, gain), direct=direct, lagged=lagged).realization()

    def recurrence(self) -> list[str]:
        fed = self.input_terms()[1]
        following = r"\left(y^{+} - D u^{+}\right)" if fed else "y^{+}"
        driven = rf"\begin{{bmatrix}}S^{{-1}} \left(\bar{{B}} v + K {following}\right) \\ 0\end{{bmatrix}}"
        return [
            rf"\tilde{{y}} = y - C_{{w}} \hat{{w}}{fed}",
            rf"\hat{{w}}^{{+}} = A_{{w}} \hat{{w}} + {driven} + L \tilde{{y}}",
        ]

    def written_out(self, system: LinearSystem, gain: Array) -> list[str]:
        return ObserverForm.written_out(self, system, gain)
