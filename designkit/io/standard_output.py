"""A command whose output cannot be written ends with a status that is no verdict on the design."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO

_BAD_INPUT, _CLOSED_PIPE = 2, 141  # the second is what a shell reports for SIGPIPE


@contextlib.contextmanager
def guarded_output() -> Iterator[None]:
    """Within this, a full disk or a closed pipe ends the command without a traceback."""
    if sys.stdout is None:
        yield
        return
    output: Any = _Guarded(sys.stdout)
    with contextlib.redirect_stdout(output):
        try:
            yield
        finally:
            output.flush()


class _Guarded:
    """Typer and Rich would each catch the error on its way, and exit with 1, which means that a check is refuted."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        return self._tried(self._stream.write, text)

    def flush(self) -> None:
        self._tried(self._stream.flush)

    def _tried(self, action: Callable[..., Any], *arguments: str) -> Any:
        try:
            return action(*arguments)
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())  # Python flushes once more as it ends
            if isinstance(error, BrokenPipeError):
                raise SystemExit(_CLOSED_PIPE) from None
            with contextlib.suppress(OSError):
                print(f"error: the output cannot be written: {error.strerror}.", file=sys.stderr)
            raise SystemExit(_BAD_INPUT) from None
