"""Observability where some states are meant to drift, as a position does in dead reckoning."""

from collections.abc import Sequence
from dataclasses import replace

from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.model.nonlinear.local_observability import NonlinearObservability
from designkit.model.plant_data import PlantData


class WithDrift(NonlinearObservability):
    """The analysis whose check asks only that the outputs determine the unknowns outside `may_drift`.

    The rank at a point bounds the hidden directions from above, and the symmetries bound them from below. Where the
    two meet, the symmetries span them all, and whatever no symmetry moves is determined.
    """

    def __init__(self, plant: PlantData, may_drift: Sequence[str]) -> None:
        super().__init__(plant)
        self.may_drift = tuple(may_drift)

    @property
    def moved(self) -> list[str]:
        """The unknowns that are proved to be undetermined."""
        names = (*self.plant.states, *self.plant.unknown_parameters)
        return [name for name in names if any(name in symmetry.direction for symmetry in self.symmetries)]

    def check(self, required: bool) -> Check:
        whole = super().check(required)
        whole = replace(whole, evidence=whole.evidence | {"may_drift": list(self.may_drift)})
        found = self._found
        if found is None or whole.status == "proved":
            return whole
        if others := [name for name in self.moved if name not in self.may_drift]:
            return replace(whole, statement=f"{whole.statement} `may_drift` does not list {text.named(others)}.")
        if found.doubt or found.worst.deficiency > len(self.symmetries):
            doubt = f"Whether the unknowns other than {text.named(self.may_drift)} are determined was not decided."
            return replace(whole, status="undecided", statement=f"{doubt} {whole.statement}")
        statement = (
            f"The outputs determine every unknown but {text.named(self.moved)}, as `may_drift` allows. That holds at "
            f"almost all states. The error in {text.named(self.moved)} is never fully corrected, and can grow without "
            f"bound.{self._held()}"
        )
        return replace(whole, status="proved", statement=statement)

    def warnings(self) -> list[str]:
        needless = [name for name in self.may_drift if name not in self.moved]
        if not needless or self.check(required=True).status != "proved":
            return super().warnings()
        return [
            *super().warnings(),
            f"`may_drift` lists {text.named(needless)}, which the outputs determine. The key changes no estimate.",
        ]
