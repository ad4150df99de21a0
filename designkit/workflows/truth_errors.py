"""The errors of a replay's estimates, against columns of the log that hold the true states."""

from collections.abc import Mapping, Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose
from designkit.core.formatting import text
from designkit.design.observer_design import ObserverDesign
from designkit.io.logs import LogSettings, Signals
from designkit.io.logs.settings import ColumnLike
from designkit.program.safeguards import wrapped

PREFIX = "true "  # of the signals that hold them
_FEWEST_WITHIN = 0.9  # of the errors, within 3σ


def with_truth(
    signals: Signals, settings: LogSettings, truth: Mapping[str, ColumnLike], observer: ObserverDesign
) -> tuple[Signals, LogSettings, list[str]]:
    """The true states are read as further outputs. Their names come last."""
    if not isinstance(truth, Mapping):
        raise InputError('must map states to titles, as {"charge": "SOC"} does.', "truth")
    columns = {choose(name, observer.estimates, "truth"): column for name, column in truth.items()}
    units = {PREFIX + name: observer.plant.unit_of(name) for name in columns}
    signals = signals._replace(outputs=[*signals.outputs, *units], units={**signals.units, **units})
    return signals, settings.updated(signals, dict(zip(units, columns.values(), strict=True))), list(columns)


class TruthErrors:
    """From running sums. An angle's error takes the short way round, and a quaternion the nearer of its signs."""

    def __init__(self, names: Sequence[str], observer: ObserverDesign) -> None:
        self._names, self._places = names, [observer.estimates.index(name) for name in names]
        geometry = observer.safeguards
        self._angles = {k: geometry.angles[i] for k, i in enumerate(self._places) if i in geometry.angles}
        on_the_sphere = [k for k, name in enumerate(names) if name in observer.plant.unit_length]
        self._quaternion = on_the_sphere if len(on_the_sphere) == 4 else []
        self._sums = np.zeros((4, len(names)))  # the rows, the errors, their squares, and those within 3σ
        self._has_bands = False

    def add(self, truth: Array, estimates: Array, deviations: Array | None) -> None:
        estimates = estimates[:, self._places]
        if part := self._quaternion:
            estimates[:, part] *= np.where((estimates * truth)[:, part].sum(axis=1, keepdims=True) < 0, -1, 1)
        known, errors = ~np.isnan(truth), wrapped(estimates - truth, self._angles)
        self._has_bands = deviations is not None
        within = known if deviations is None else np.abs(errors) <= 3 * deviations[:, self._places]
        self._sums += np.where(known, [known, errors, errors**2, within], 0).sum(axis=1)

    def figures(self) -> dict[str, dict[str, float]]:
        with np.errstate(all="ignore"):
            means = (self._sums[1:] / self._sums[0]).T.tolist()
        return {
            name: {"rows": int(rows), "mean": mean, "rms": square**0.5}
            | ({"within_3_sigma": within} if self._has_bands else {})
            for name, rows, (mean, square, within) in zip(self._names, self._sums[0], means, strict=True)
        }

    def warnings(self) -> list[str]:
        shares = {name: figures.get("within_3_sigma", 1) for name, figures in self.figures().items()}
        few = [f"{100 * share:.3g}% for `{name}`" for name, share in shares.items() if share < _FEWEST_WITHIN]
        warning = (
            f"The standard deviations understate the true errors. Of those, 99.7% should lie within 3σ, but it is "
            f"{text.listed(few)}, whatever the NIS. They leave out wrong parameters, and any slow error that has no "
            "state of its own."
        )
        return [warning] if few else []
