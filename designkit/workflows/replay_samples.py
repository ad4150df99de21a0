"""Two rates, kept in phase with the measurements of a log."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from designkit.core.aliases import Array
from designkit.io.logs.samples import Sampler, Samples, UnevenSampler

__all__ = ["Sampler", "Samples", "UnevenSampler", "in_phase"]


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
