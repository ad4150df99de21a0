"""Habits of loggers that would mislead an estimator: values that are held or absent, and steps that jitter."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting.text import count, listed, named
from designkit.io.logs.rows import Rows, carried_forward

_LONGEST_HOLD = 2000  # rows
_FEWEST_HOLDS = 8
_REGULAR = 0.8  # the share of the holds that must be of one length
_JITTER = 0.05  # of a step, as a root mean square
_LONG_PAUSE = 10  # of a log's usual steps
_MARKS = (-99999, -9999, -999.25, -999, -32768, 9.9e37, -9.9e37, 9.91e37)  # of loggers, and of SCPI instruments


class Repeats:
    """Blanks the repeated values of the `skipped` signals, and finds `watched` ones that change only at a slow beat."""

    def __init__(self, names: Sequence[str], skipped: Collection[str], watched: Collection[str]) -> None:
        self._names, self._skipped = names, np.array([name in skipped for name in names])
        self._last = np.full(len(names), np.nan)
        self._holds = {k: np.zeros(_LONGEST_HOLD + 2, int) for k, name in enumerate(names) if name in watched}
        self._held_for = dict.fromkeys(self._holds, 0)
        self._blanked = np.zeros(len(names), int)

    def rows(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        for rows in blocks:
            known = carried_forward(rows.values, self._last)
            repeated = rows.values == np.vstack([self._last, known[:-1]])
            self._last = known[-1]
            for k in self._holds:
                self._count_holds(k, repeated[~np.isnan(rows.values[:, k]), k])
            blanked = repeated & self._skipped
            self._blanked += blanked.sum(axis=0)
            yield replace(rows, values=np.where(blanked, np.nan, rows.values)) if blanked.any() else rows

    def _count_holds(self, signal: int, repeated: Array) -> None:
        changes = np.append(-self._held_for[signal], np.flatnonzero(~repeated))
        lengths = np.minimum(np.diff(changes), _LONGEST_HOLD + 1)
        self._holds[signal] += np.bincount(lengths[lengths > 0], minlength=_LONGEST_HOLD + 2)
        self._held_for[signal] = len(repeated) - int(changes[-1])

    def notes(self) -> list[str]:
        counts = [f"{number:,} of `{name}`" for name, number in zip(self._names, self._blanked, strict=True) if number]
        return [f"Repeated values were skipped: {listed(counts)}."] if counts else []

    def warnings(self) -> list[str]:
        """A coarse sensor repeats its values too, but not at a regular beat."""
        beats = {}
        for k, holds in self._holds.items():
            beat = int(holds.argmax())
            regular = holds[max(beat - 1, 2) : beat + 2].sum()
            if 1 < beat <= _LONGEST_HOLD and regular >= max(_FEWEST_HOLDS, _REGULAR * holds.sum()):
                beats[self._names[k]] = beat
        if not beats:
            return []
        changes = listed(f"`{name}` changes only every {beat} rows" for name, beat in beats.items())
        names = ", ".join(f'"{name}"' for name in beats)
        return [
            f"{changes}, and each repeat was taken as a new reading. If the logger holds a slow sensor's value, "
            f"set `log.skip_repeats = [{names}]`."
        ]


class Silences:
    """Finds the signals that have no value at all, and the inputs that stay without one while other logs go on.

    `steps` has the usual step of each input's log, where several logs are merged.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self.steps: dict[str, float] = {}
        self._seen = np.zeros(len(names), bool)
        self._latest = np.full(len(names), np.nan)  # the time of each signal's last value
        self._longest = np.zeros(len(names))

    def rows(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        for rows in blocks:
            present = ~np.isnan(rows.values)
            self._seen |= present.any(axis=0)
            if self.steps:
                latest = carried_forward(np.where(present, rows.seconds[:, None], np.nan), self._latest)
                self._longest = np.fmax(self._longest, np.fmax.reduce(rows.seconds[:, None] - latest))
                self._latest = latest[-1]
            yield rows

    def warnings(self) -> list[str]:
        empty = [name for name, seen in zip(self._names, self._seen, strict=True) if not seen]
        pauses = {
            name: pause
            for name, pause in zip(self._names, self._longest.tolist(), strict=True)
            if pause > _LONG_PAUSE * self.steps.get(name, np.inf)
        }
        sentences = {
            f"No row has a value of {named(empty, 'or')}.": empty,
            f"The log of {named(pauses)} ends or pauses while another goes on, so its last values were held for up to "
            f"{max(pauses.values(), default=0):.3g} s.": pauses,
        }
        return [sentence for sentence, applies in sentences.items() if applies]


class Marks:
    """Counts the numbers by which loggers mark a missing value, in signals that otherwise stay far from them."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._marked: list[Counter[float]] = [Counter() for _ in names]
        self._largest = np.zeros(len(names))  # of the other values

    def add(self, values: Array) -> None:
        is_mark = np.isin(values, _MARKS)
        self._largest = np.fmax(self._largest, np.fmax.reduce(np.where(is_mark, 0, np.abs(values)), initial=0))
        for k in np.flatnonzero(is_mark.any(axis=0)):
            self._marked[k].update(values[is_mark[:, k], k].tolist())

    def warnings(self) -> list[str]:
        found = [
            f"`{name}` is {mark:g} in {count(rows, 'row')}"
            for name, marks, largest in zip(self._names, self._marked, self._largest, strict=True)
            for mark, rows in marks.items()
            if largest < abs(mark) / 2
        ]
        advice = "If that marks a missing value, leave those cells empty."
        return [f"{listed(found)}, far from the other values. {advice}"] if found else []


class Jitter:
    """Measures how much each step differs from the one before. Gaps and a change of rate do not count."""

    def __init__(self, step: float) -> None:
        self._step, self._tail, self._squares, self._count = step, np.zeros(0), 0.0, 0

    def rows(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        for rows in blocks:
            seconds = np.append(self._tail, rows.seconds)
            steps = np.diff(seconds) / self._step
            changes = np.diff(steps)[(np.abs(steps[1:] - 1) < 0.9) & (np.abs(steps[:-1] - 1) < 0.9)]
            self._squares += float(changes @ changes) / 2
            self._count += len(changes)
            self._tail = seconds[-2:]
            yield rows

    def warnings(self) -> list[str]:
        jitter = (self._squares / max(self._count, 1)) ** 0.5
        if jitter < _JITTER:
            return []
        return [
            f"The log's steps are uneven: they jitter by about {jitter:.0%}, and this observer takes them as equal. "
            "Unless only the time stamps jitter, that shows as noise. An extended Kalman filter follows the clock."
        ]
