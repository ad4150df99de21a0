"""A running estimator that follows the samples of a log."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.io.logs.samples import Samples
from designkit.program.estimator import Estimator
from designkit.program.running import RunningProgram
from designkit.program.track import Track


class Follower:
    """Each sample is reached by a prediction with the inputs of the one before, and then corrected.

    The inputs that are `moving` go linearly from one sample to the next. An estimator that can only hold an input gets
    its mean over the step. `start` is the time of the first sample, for equations that have the time in them.
    """

    def __init__(self, running: Estimator, period: float, moving: Sequence[bool], start: float = 0.0) -> None:
        self._running, self._period, self._moving = running, period, np.array(moving, bool)
        self._latest: Array | None = None  # the inputs of the latest sample
        if isinstance(running, RunningProgram):
            for name in filter(running.program.__contains__, ("time", "delayed_time")):
                running.assign(name, running.member(name) + start)

    def track(self, samples: Samples, restarts: Sequence[int] = ()) -> Track:
        """With the period of two rates begun anew at these samples."""
        running = self._running
        if not isinstance(running, RunningProgram):
            return self._stepped(samples, restarts)
        seconds, restarting = samples.steps * self._period, np.zeros(len(samples.steps), int)
        restarting[list(restarts)] = 1
        before = np.vstack([samples.u[:1] if self._latest is None else self._latest, samples.u[:-1]])
        if self._latest is None:
            seconds[0] = 0
        self._latest, after = samples.u[-1:], None
        if self._moving.any():
            after = np.where(self._moving, samples.u, before)
            if not running.program.takes_any_step:
                before, after = (before + after) / 2, None
        return running.follow(samples.y, samples.u, before, seconds, after, restarting)

    def _stepped(self, samples: Samples, restarts: Sequence[int]) -> Track:
        """An estimator of a user's own class can only step."""
        tracks = []
        for start, end in itertools.pairwise([0, *restarts, len(samples.times)]):
            if end > start:
                tracks.append(self._running.run(samples.y[start:end], samples.u[start:end]))
            if end < len(samples.times):
                self._running.restart_period()
        return Track(*map(np.concatenate, zip(*tracks, strict=True)))


def in_phase(blocks: Iterable[Samples], every: int) -> Iterator[tuple[Samples, Array, list[int]]]:
    """Each block with whether each sample's outputs are read, and the samples at which the period starts anew.

    With two rates, the period moves to a measurement that comes a whole period or more after the last that was read,
    unless the next sample that is due has one too.
    """
    if every == 1:
        yield from ((block, np.ones(len(block.times), dtype=bool), []) for block in blocks)
        return
    origin, last_read = 0, -every  # counted from the start of the block
    for samples, size in _looking_ahead(blocks, every - 1):
        measured, origins = np.isfinite(samples.y).sum(axis=1) > 0, [origin]
        for k in np.flatnonzero(measured[:size]).tolist():
            wait = (origin - k) % every
            if wait and k - last_read >= every and not (k + wait < len(measured) and measured[k + wait]):
                origins.append(origin := k)
                wait = 0
            last_read = last_read if wait else k
        due = (np.arange(size) - np.repeat(origins, np.diff([0, *origins[1:], size]))) % every == 0
        yield Samples(*(each[:size] for each in samples)), due, origins[1:]
        origin, last_read = origin - size, last_read - size


def _looking_ahead(blocks: Iterable[Samples], ahead: int) -> Iterator[tuple[Samples, int]]:
    """Blocks that overlap by so many samples, each with how many are its own."""
    kept: list[Samples] = []
    for block in itertools.chain(blocks, [None]):
        if kept := [*kept, block] if block else kept:
            samples = Samples(*map(np.concatenate, zip(*kept, strict=True)))
            if (size := len(samples.times) - (ahead if block else 0)) > 0:
                yield samples, size
            kept = [Samples(*(each[max(size, 0) :] for each in samples))]
