"""The shared control loops, with the keys that their comments ask for."""

import functools
import tomllib

import pytest

import designkit as dk
from tests.reference import ROOT

CONTROLLERS = {
    "flywheel_with_delay": {"track": ["enc"], "limits": {"v": [-12, 12]}},
    "heater_with_dead_time": {"method": "place", "poles": [-0.05], "track": ["temp"], "limits": {"Q": [0, 100]}},
    "motor_with_load": {"track": ["enc"], "limits": {"v": [-12, 12]}},
    "arm_with_gravity": {"track": {"enc": [-1.5, 1.4]}, "limits": {"v": [-12, 12]}},
    "four_tanks": {"track": ["y1", "y2"], "limits": {"v1": [0, 10], "v2": [0, 10]}},
    "cart_with_filter": {"limits": {"F": [-5, 5]}},
    "buck_computing_delay": {"computing_delay": 1, "track": {"vo": [4, 5]}, "limits": {"d": [0, 1]}},
}


def as_shared(name, **tables):
    """A case as a mapping, with some of its tables updated."""
    path = ROOT.parent / "shared" / "cases" / "loops" / f"{name}.toml"
    if not path.exists():
        pytest.skip("the shared cases are not beside the checkout")
    design = tomllib.loads(path.read_text(encoding="utf-8"))
    return design | {key: design.get(key, {}) | changes for key, changes in tables.items()}


def whole_loop(name, controller=None, **tables):
    design = as_shared(name, controller=CONTROLLERS[name] | (controller or {}), **tables)
    if name == "arm_with_gravity":  # the reference takes the place of the scheduled operating point
        design["parameters"]["r"] = 0.8
        del design["deployment"]["schedule"]
    return design


@functools.cache
def designed(name):
    return dk.run(whole_loop(name))
