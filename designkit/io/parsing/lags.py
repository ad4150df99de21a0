"""Difference equations as text, in which a prime takes the place of each later sample: x[k+2] becomes x''.

Where it can, an equation with past samples is moved forward to its earliest, and the states are then later samples.
Otherwise each past sample is a state of its own, such as `u_lag3`, in a delay line.
"""

import re
from collections.abc import Collection, Mapping, Sequence

from designkit.core.errors import InputError, under
from designkit.io.parsing.equation_text import HIGHEST_DERIVATIVE, INDEXED, NAME, sides_of
from designkit.io.parsing.matrix_algebra import LARGEST_ORDER
from designkit.io.parsing.reader import Reader


class Shifts:
    """`inputs` holds the known and unknown inputs that were listed."""

    def __init__(self, reader: Reader, functions: Collection[str], inputs: Collection[str]) -> None:
        self._reader = reader
        self._functions = functions
        self._inputs = inputs

    def with_primes(self, lines: Sequence[str], sensed: Mapping[str, str]) -> tuple[list[str], dict[str, str]]:
        """The equations, followed by those of any delay lines, and the measurements."""
        timed = self._uses_the_time(lines)
        with under("equations"):
            for line in lines:
                self._check(line, timed)
        if not timed and self._can_move_forward(lines) and not any(map(self._earliest, sensed.values())):
            moved = [self._written(line, -self._earliest(line)) for line in lines]
            return moved, {name: self._written(text, 0) for name, text in sensed.items()}
        moves = [(line, self._move_to_the_next_sample(line)) for line in lines]
        delay_lines = self._delay_lines([*moves, *((text, 0) for text in sensed.values())])
        moved = [self._written(line, move) for line, move in moves]
        return moved + delay_lines, {name: self._written(text, 0) for name, text in sensed.items()}

    def _samples(self, text: str) -> list[tuple[str, int]]:
        return [(found[1], _shift(found)) for found in INDEXED.finditer(text) if found[1] not in self._functions]

    def _earliest(self, text: str) -> int:
        return min([0, *(shift for _, shift in self._samples(text))])

    def _uses_the_time(self, lines: Sequence[str]) -> bool:
        """Whether there is a `t` that is no input, parameter, state or definition."""
        lefts = " ".join(sides_of(line)[0] for line in lines)
        taken = {*self._inputs, *self._reader.parameters, *re.findall(NAME, lefts)}
        return "t" not in taken and "t" in re.findall(rf"(?<![\w.]){NAME}", " ".join(lines))

    def _check(self, line: str, timed: bool) -> None:
        move = self._move_to_the_next_sample(line)
        if timed and any(name == "t" and shift + move for name, shift in self._samples(line)):
            raise InputError(f"`{line.strip()}` may use only the time of the sample before the one that it gives.")
        if not self._earliest(line):
            return
        bare = set(re.findall(rf"(?<![\w.]){NAME}", INDEXED.sub("", line)))
        bare -= {*self._reader.parameters, *self._functions, "pi", "π", *(["t"] if timed and not move else [])}
        if "=" not in line or any(self._reader.strict or re.fullmatch(r"u\d*|t", name) for name in bare):
            raise InputError(
                f"`{line.strip()}` uses a past sample. That needs an equation in which every signal has its index."
            )

    def _can_move_forward(self, lines: Sequence[str]) -> bool:
        """Whether each equation would still hold the latest sample of some state, and no input more than its next."""
        if not any(map(self._earliest, lines)):
            return True
        if any("[" in INDEXED.sub("", line) for line in lines):  # each entry of a vector would gain the states
            return False
        moved = [[(name, shift - self._earliest(line)) for name, shift in self._samples(line)] for line in lines]
        latest: dict[str, int] = {}
        for name, shift in (sample for samples in moved for sample in samples):
            latest[name] = max(latest.get(name, 0), shift)
        inputs = {name for name in latest if name in self._inputs}
        if not self._inputs and sum(map(bool, latest.values())) > len(lines):
            inputs = {name for name in latest if re.fullmatch(r"u\d*", name)}
        if any(shift > (1 if name in inputs else HIGHEST_DERIVATIVE) for name, shift in latest.items()):
            return False
        for line, samples in zip(lines, moved, strict=True):
            left = sides_of(line)[0]
            if left.isidentifier() and self._earliest(line):
                return False
            alone = INDEXED.fullmatch(left)
            is_definition = left.isidentifier() or (alone is not None and latest.get(alone[1]) == 0)
            holds_a_latest = any(0 < shift == latest[name] and name not in inputs for name, shift in samples)
            if samples and not is_definition and not holds_a_latest:
                return False
        return True

    def _move_to_the_next_sample(self, line: str) -> int:
        """One such as y[k] = y[k-1] + u[k-30] moves forward until it gives a next sample."""
        latest = max((shift for _, shift in self._samples(line)), default=1)
        is_indexed = bool(self._samples(sides_of(line)[0]))
        return max(1 - latest, 0) if self._earliest(line) and is_indexed else 0

    def _written(self, text: str, move: int) -> str:
        def sample(found: re.Match[str]) -> str:
            if found[1] in self._functions:
                return found[0]
            shift = _shift(found) + move
            return _lagged(found[1], -shift) if shift < 0 else found[1] + "'" * shift

        return INDEXED.sub(sample, text)

    def _delay_lines(self, moves: Sequence[tuple[str, int]]) -> list[str]:
        longest: dict[str, int] = {}
        for text, move in moves:
            for name, shift in self._samples(text):
                longest[name] = max(longest.get(name, 0), -shift - move)
        if sum(longest.values()) >= LARGEST_ORDER:
            raise InputError(
                f"has lags of {sum(longest.values())} samples in all, each of which is a state, but the limit is "
                f"{LARGEST_ORDER} states. For a late input or output, use `input_delay` or `output_delay`.",
                "equations",
            )
        chains = [(name, lag) for name, count in longest.items() for lag in range(1, count + 1)]
        used = set(re.findall(NAME, " ".join(text for text, _ in moves)))
        if taken := sorted(used.intersection(_lagged(name, lag) for name, lag in chains)):
            raise InputError(f"uses the name `{taken[0]}`, which is needed for a past sample.", "equations")
        return [f"{_lagged(name, lag)}' = {_lagged(name, lag - 1)}" for name, lag in chains]


def _shift(found: re.Match[str]) -> int:
    return int(f"{found[2] or found[4] or ''}{found[3] or found[5] or 0}")


def _lagged(name: str, lag: int) -> str:
    return f"{name}_lag{lag}" if lag else name
