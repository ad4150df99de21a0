"""A model, its unknowns and some logs, as the terms of a cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.fitting.filters import Filters
from designkit.experiments.fitting.recorded import Recorded
from designkit.experiments.fitting.scoring import Errors, Term
from designkit.experiments.fitting.unknowns import Coordinates, Unknown
from designkit.program.status import Status
from designkit.program.track import Track

_SPENT = 1e3  # a reading whose variance a wide start raises by this factor only serves to find that start


class Starts(NamedTuple):
    """The starts that are `fitted` for each log, by the state's index. Others may be `wide`, by these deviations."""

    fitted: dict[int, Unknown]
    wide: Array
    uncertain: bool = True  # whether the covariance that the design gives counts


class Mode(NamedTuple):
    """How the model is run: from its inputs alone or as a filter, and in how many Runge-Kutta steps a sample."""

    free_run: bool
    substeps: int = 1


@dataclass(frozen=True, eq=False)
class Problem:
    """The unknowns are the `shared` ones of the filters, the `errors` of a free run, and then each log's starts."""

    filters: Filters
    shared: tuple[Unknown, ...]
    errors: tuple[Unknown, ...]
    starts: Starts
    records: tuple[Recorded, ...]

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates((*self.shared, *self.errors, *[*self.starts.fitted.values()] * len(self.records)))

    def own_starts(self, log: int) -> slice:
        first = len(self.shared) + len(self.errors) + log * len(self.starts.fitted)
        return slice(first, first + len(self.starts.fitted))

    def with_records(self, records: Sequence[Recorded]) -> Self:
        return replace(self, records=tuple(records))

    def start_at(self, log: int, z: Array) -> tuple[Array, Array, Array]:
        """For rows of z: the shared values, the first estimates, and their covariances."""
        values = self.coordinates.values(z)
        shared = values[:, : len(self.shared)]
        x, P = self.filters.starts(shared)
        x[:, list(self.starts.fitted)] = values[:, self.own_starts(log)]
        return shared, x, P * self.starts.uncertain + np.diag(self.starts.wide**2)

    def tracks(self, log: int, z: Array, mode: Mode) -> Iterator[tuple[Track, Array]]:
        values, x, P = self.start_at(log, z)
        return self.filters.tracks(self.records[log], values, x, None if mode.free_run else P, mode.substeps)

    def terms(self, mode: Mode) -> list[Term]:
        terms = []
        for log, record in enumerate(self.records):
            uses = ~self.coordinates.of_kind("start")
            uses[self.own_starts(log)] = True
            terms.append(Term(uses, len(record), partial(self._errors, log, mode)))
        return terms

    def _errors(self, log: int, mode: Mode, z: Array) -> Errors:
        squares = self.coordinates.values(z)[:, self.coordinates.of_kind("error")]
        for track, scored in self.tracks(log, z, mode):
            yield errors_of(track, scored, len(z), squares if mode.free_run else None)

    def without_spent_readings(self, z: Array, mode: Mode) -> Self:
        """Under a wide start, the first readings' likelihood tells only how wide it is. They are not scored."""
        if not self.starts.wide.any():
            return self
        records = []
        for log, record in enumerate(self.records):
            values, x, P = self.start_at(log, np.array([z, z]))
            P[1] -= np.diag(self.starts.wide**2)
            tracks = self.filters.tracks(record, values, x, P, mode.substeps)
            S = np.concatenate([track.sequential_variances[:, :2] for track, _ in tracks])
            records.append(replace(record, scored=record.scored & ~(S[:, 0] > _SPENT * S[:, 1])))
        return self.with_records(records)


def errors_of(track: Track, scored: Array, copies: int, squares: Array | None = None) -> tuple[Array, Array]:
    """The sequential innovations and their variances; or a free run's errors, with these mean `squares`."""
    if squares is None:
        e, S = track.sequential_innovations[:, :copies], track.sequential_variances[:, :copies]
    else:
        e = track.innovations[:, :copies]
        S = np.where(np.isnan(e), np.nan, squares)
    if not scored.all():
        S = np.where(scored[:, np.newaxis], S, np.nan)
    if (failed := (track.status[:, :copies, np.newaxis] & Status.NOT_FINITE) > 0).any():
        return np.where(failed, np.inf, e), np.where(failed, 1.0, S)
    return e, S
