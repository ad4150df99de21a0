"""Makes programs run in one back end, whatever the work."""

from contextlib import contextmanager
from unittest import mock

from designkit.program.backends import kernel


@contextmanager
def engine(name):
    if name == "python":
        with mock.patch.object(kernel.Kernel, "_choice", return_value=None):
            yield
    elif name == "quick machine code":
        with mock.patch.multiple(kernel, _COMPILING=-1e9, _OPTIMISING=-1e9):
            yield
    else:
        with mock.patch.object(kernel, "_COMPILING", -1e9):
            yield
