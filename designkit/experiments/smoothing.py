"""The smoother of Rauch, Tung and Striebel, in coordinates that each covariance whitens.

With P = L Lᵀ, a row's true state is x̂ + L z. The filter knows of z that it has the mean 0 and the covariance I, and the
smoother finds what the later rows add: z = A z⁺ + b and Z = A Z⁺ Aᵀ + C. No A stretches anything, so rounding does not
grow, even where states have no noise, and a wide start cancels nothing.
"""

import copy
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import IO, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.following import Follower
from designkit.io.logs.samples import Samples
from designkit.program.graph.code import Code
from designkit.program.graph.variables import member
from designkit.program.program import Program, Reading, block
from designkit.program.running import RunningProgram
from designkit.program.safeguards import Safeguards, wrapped
from designkit.program.track import Track

_KNOWN = 1e-24  # a variance that is this share of its states' own is only rounding
_NONE = 1e-280  # what a filter keeps in place of no variance
_MOST_ENTRIES = 2**17  # of one stack of matrices


class _History(NamedTuple):
    """By row: the F and the Q that led to it, and the factors of P before and after its correction."""

    transition: Array
    added_noise: Array
    prior_Ut: Array
    Ut: Array
    prior_D: Array
    D: Array
    correction: Array
    moved: Array  # the correction, with whatever limits, wrapping and a unit length then did

    @classmethod
    def of(cls, rows: Array, order: int) -> "_History":
        matrices = rows[:, : 4 * order**2].reshape(len(rows), 4, order, order)
        vectors = rows[:, 4 * order**2 :].reshape(len(rows), 4, order)
        found = cls(*matrices.swapaxes(0, 1), *vectors.swapaxes(0, 1))
        was_undone = ~np.isfinite(rows).all(axis=1)
        found.Ut[was_undone], found.D[was_undone] = found.prior_Ut[was_undone], found.prior_D[was_undone]
        found.correction[was_undone] = found.moved[was_undone] = 0
        return found


@block
def with_history(program: Program) -> Program:
    """A Kalman filter whose member `history` has, after each correction, a row of what the smoother needs."""
    order = program.order

    def correct(code: Code, reading: Reading, u: Array) -> None:
        before = code.local("before", code["estimate"].values())
        program.correct(code, reading, u)
        parts = [code[name].values().ravel() for name in _History._fields[:-1]]
        code["history"].assign(np.concatenate([*parts, code["estimate"].values() - before.values()]))
        code["transition"].assign(np.eye(order))
        code["added_noise"].fill(0.0)

    return program.extended(
        member("transition", order, order, start=np.eye(order)),
        *(member(name, order, order) for name in ("added_noise", "prior_Ut")),
        *(member(name, order) for name in ("prior_D", "correction")),
        member("history", 4 * order * (order + 1)),
        correct=correct,
        undone=(*program.undone, "transition", "added_noise"),
    )


class Smoother(Follower):
    """It follows a log like any filter, and afterwards gives the `smoothed` estimates. Use it in a `with` statement.

    Only the log and the filter's state at the start of each stretch are kept, and on disk. On the way back, the filter
    runs over each stretch again.
    """

    def __init__(
        self, running: RunningProgram, period: float, moving: Sequence[bool], start: float, safeguards: Safeguards
    ) -> None:
        super().__init__(running, period, moving, start)
        self._machine, self._order, self._safeguards = running.machine, running.program.order, safeguards
        self._stretches: list[tuple[Follower, int]] = []  # each with its place in the file
        self._files = ExitStack()
        self.longest = max(_MOST_ENTRIES // self._order**2, 16)  # the rows that `track` is to get at once

    def __enter__(self) -> "Smoother":
        self._kept = self._files.enter_context(tempfile.TemporaryFile())
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def track(self, samples: Samples, restarts: Sequence[int] = ()) -> Track:
        self._stretches.append((copy.copy(self), _saved(self._kept, self._machine.memory.view(np.uint8), *samples)))
        return super().track(samples)

    def smoothed(self) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
        """For each stretch in turn: the times, the estimates, the innovations, and the variances of those two."""
        at_the_end, places = self._machine.memory.copy(), []
        later = np.zeros((0, 4 * self._order * (self._order + 1)))
        z, Z = np.zeros(self._order), np.eye(self._order)
        for follower, place in reversed(self._stretches):
            memory, *columns = _loaded(self._kept, place, 1 + len(Samples._fields))
            self._machine.memory[...] = memory.view(at_the_end.dtype)
            track = Follower.track(follower, Samples(*columns))
            history = _History.of(np.vstack([track.history, later]), self._order)
            L = history.Ut.mT * np.sqrt(history.D)[:, np.newaxis]
            means, covariances = _backwards(*self._recurrence(history, L), z, Z)
            later, z, Z = track.history[:1], means[0], covariances[0]
            own = slice(len(track.estimates))
            estimates = self._tidied(track.estimates + (L @ means[..., np.newaxis])[own, :, 0])
            variances = np.maximum((L @ covariances * L).sum(axis=-1)[own], 0)
            places.append(
                _saved(self._kept, columns[0], estimates, track.innovations, variances, track.innovation_variances)
            )
        self._machine.memory[...] = at_the_end
        for place in reversed(places):
            times, estimates, innovations, variances, expected = _loaded(self._kept, place, 5)
            yield times, estimates, innovations, variances, expected

    def _recurrence(self, history: _History, L: Array) -> tuple[Array, Array, Array]:
        """A, b and C, from each row but the first to the one before it."""
        unit = np.eye(self._order)
        W = _whitening(history.prior_Ut[1:].mT, history.prior_D[1:])
        M = W @ (history.transition[1:] @ L[:-1])  # how the earlier row's z shows in the later one's prediction
        # Adaptation enlarges P beyond its noise, so that only the difference tells what is new.
        new = unit - M @ M.mT if self._safeguards.adaptation else W @ history.added_noise[1:] @ W.mT
        gain = M.mT @ (2 * unit - M @ M.mT - new)  # Mᵀ but for rounding, which a wide start would magnify
        unexplained = unit - gain @ M
        corrections = self._corrections(history)[1:, :, np.newaxis]
        C = unexplained @ unexplained.mT + gain @ new @ gain.mT
        return gain @ (W @ L[1:]), (gain @ (W @ corrections))[..., 0], C

    def _corrections(self, history: _History) -> Array:
        """Where a limit moved the estimate, that counts too."""
        if not self._safeguards.limits:
            return history.correction
        limited = [i for i, _, _ in self._safeguards.limits]
        extra = wrapped(history.moved - history.correction, self._safeguards.angles)
        extra[:, list(self._safeguards.unit_length)] = 0
        is_limited = np.any(
            np.abs(extra[:, limited]) > 1e-6 * np.sqrt(history.D[:, limited]) + 1e-15, axis=1, keepdims=True
        )
        return history.correction + extra * is_limited

    def _tidied(self, estimates: Array) -> Array:
        for i, low, high in self._safeguards.limits:
            estimates[:, i] = estimates[:, i].clip(low, high)
        return self._safeguards.on_its_manifold(estimates)


def _whitening(U: Array, D: Array) -> Array:
    """The inverse of U √D, in the directions that have any variance."""
    variances = (U * U * D[:, np.newaxis]).sum(axis=-1)
    is_uncertain = variances > _NONE
    W = np.linalg.inv(U) * (is_uncertain / np.sqrt(D))[..., np.newaxis]
    if (singular := (is_uncertain & (_KNOWN * variances > D)).any(axis=1)).any():
        scales = (is_uncertain / np.sqrt(variances))[singular]
        scaled = U[singular] * np.sqrt(D[singular])[:, np.newaxis] * scales[..., np.newaxis]
        W[singular] = np.linalg.pinv(scaled, rcond=np.sqrt(_KNOWN)) * scales[:, np.newaxis]
    return W


def _backwards(A: Array, b: Array, C: Array, z: Array, Z: Array) -> tuple[Array, Array]:
    """Every z and Z, from those after the last step. Pairs of steps make one, so that NumPy takes many at once."""
    means, covariances = np.empty((len(A) + 1, *z.shape)), np.empty((len(A) + 1, *Z.shape))
    means[-1], covariances[-1] = z, Z
    odd = len(A) % 2
    if len(A) > 1:
        first, second = slice(odd, None, 2), slice(odd + 1, None, 2)
        joined = _stepped(A[first], b[first], C[first], b[second], C[second])
        means[first], covariances[first] = _backwards(A[first] @ A[second], *joined, z, Z)
    rest, following = slice(1 - odd, None, 2), slice(2 - odd, None, 2)
    means[:-1][rest], covariances[:-1][rest] = _stepped(
        A[rest], b[rest], C[rest], means[following], covariances[following]
    )
    return means, covariances


def _stepped(A: Array, b: Array, C: Array, z: Array, Z: Array) -> tuple[Array, Array]:
    return (A @ z[..., np.newaxis])[..., 0] + b, A @ Z @ A.mT + C


def _saved(file: IO[bytes], *arrays: Array) -> int:
    """Their place, at the file's end."""
    place = file.seek(0, 2)
    for array in arrays:
        np.save(file, array, allow_pickle=False)
    return place


def _loaded(file: IO[bytes], place: int, count: int) -> list[Array]:
    file.seek(place)
    return [np.load(file) for _ in range(count)]
