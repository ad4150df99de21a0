import compileall
import gc
import os
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the tests already run side by side
    os.environ.setdefault(variable, "1")

os.environ.setdefault("MPLBACKEND", "agg")
gc.disable()  # until the tests are collected

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Many tests start a new Python, which would compile the package again wherever bytecode is not kept."""
    config.addinivalue_line("markers", "slow: listed in tests/slow.txt, and left out while editing")
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(Path(__file__).parents[1] / "designkit", quiet=2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the slow tests, before `-m` chooses among them."""
    folder = Path(__file__).parent
    slow = set((folder / "slow.txt").read_text(encoding="utf-8").splitlines())
    for item in items:
        file = item.path.relative_to(folder).as_posix()
        if file in slow or f"{file}::{item.originalname}" in slow:
            item.add_marker("slow")


def pytest_collection_finish():
    """What has been imported lives to the end, and need not be searched for cycles."""
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()
