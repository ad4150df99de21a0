"""Work in chunks, here or on the caller's executor. Chunks have a fixed size and are joined in order."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from designkit.core.errors import InputError
from designkit.io.activity import doing
from designkit.io.interrupts import tidying_up

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def check_executor(executor: Any) -> None:
    if not isinstance(executor, Executor | None):
        hint = " For Dask, pass `client.get_executor()`." if hasattr(executor, "get_executor") else ""
        raise InputError(f"expected a concurrent.futures.Executor, not a {type(executor).__name__}.{hint}", "executor")


def mapped(function: Callable[[Item], Answer], items: Iterable[Item], executor: Executor | None) -> Iterator[Answer]:
    """An executor is given all of the work at once, and drops what is left if the caller stops."""
    return map(function, items) if executor is None else executor.map(function, list(items))


@contextmanager
def progress(title: str, total: int, long: bool) -> Iterator[Callable[[int], None]]:
    """A bar for long work, where someone is watching. Call what it gives with each amount that is done."""
    if not (long and sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    with doing(""), tidying_up():
        try:  # Ctrl-C while it starts would otherwise leave the cursor hidden
            bar.start()
            yield partial(bar.advance, bar.add_task(title, total=total))
        finally:
            bar.stop()
