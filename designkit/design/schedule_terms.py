"""How an observer's coefficients follow from the plant and its gain, for the schedule's program and for its proof."""

from dataclasses import dataclass, field

from designkit.core.aliases import Array
from designkit.model.sampling import DesignModel
from designkit.program.estimators.constant_gain import Recurrence


@dataclass(frozen=True, eq=False)
class Terms:
    """Matrices of expressions. With [Φ Γ] from the `flow`, the observer's [A - I, B] is lead [Φ - I, Γ] + rest.

    Without a `lead` it is the flow's own. Where there are `coordinates` X and Z, the gain that runs is X + Z L.
    `further` has the coefficients that involve neither the flow nor the gain, and that its `recurrence` takes.
    """

    flow: DesignModel
    lead: Array | None = None
    rest: Array | None = None
    coordinates: tuple[Array, Array] | None = None
    further: dict[str, Array] = field(default_factory=dict)
    recurrence: type[Recurrence] = Recurrence
