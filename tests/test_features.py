"""The manual's table of methods against features is what trying each cell gives.

To write it anew, run `python -m tests.test_features`.
"""

import re
import tempfile

import numpy as np
import pytest

import designkit as dk
from designkit.workflows.study import design_and_prove
from tests.reference import ROOT

PAGE = ROOT / "docs" / "features.md"
START, END = "<!-- The table is written by tests/test_features.py. -->\n", "<!-- End of the table. -->"
PLANT = {"equations": ["x' = v", "v' = u - k*v"], "measurements": {"y": "x"}}
REGION = {"region": {"x": [-1, 1], "v": [-1, 1], "u": [-1, 1]}}
RANGED = {"k": {"value": 2, "range": [1.9, 2.1]}}
FEEDBACK = {"method": "place", "poles": [-2, -3]}
METHODS = {
    "`place`": {"method": "place", "poles": [-4, -5]},
    "`kalman`": {"method": "kalman", "Q": 1, "R": 1},
    "`given`": {"method": "given", "L": [[0.5], [0.25]]},
    "`reduced`": {"method": "reduced", "poles": [-4]},
    "`lmi`": {"method": "lmi", "decay_rate": 1},
    "on the equations": {"method": "place", "poles": [-4, -5], "model": "nonlinear"},
    "`constrained`": {"method": "constrained", "bounds": 0.1, "max_updates": 1},
    "`unknown_input`": {"method": "unknown_input"},
    "`extended_kalman`": {"method": "extended_kalman", "Q": 1, "R": 1},
}
FEATURES = {  # the check that proves it, and its keys
    "two rates": ("error_dynamics_stable", {"observer": {"measure_every": 2}}),
    "delays": ("error_dynamics_stable", {"plant": {"input_delay": 0.05, "output_delay": 0.1}}),
    "angles": (None, {"plant": {"angles": ["x"]}}),
    "saturating sensors": (None, {"plant": {"sensor_range": {"y": [-1, 1]}}}),
    "parameter ranges": ("stable_over_ranges", {"parameters": RANGED}),
    "a schedule": ("stable_as_scheduled", {"parameters": RANGED, "deployment": {"schedule": ["k"]}}),
    "float32": ("stable_as_deployed", {"deployment": {"precision": "float32"}}),
    "a bound on rounding": ("accurate_as_deployed", {"plant": REGION, "deployment": {"accuracy": 1e-6}}),
    "state feedback": ("closed_loop_stable", {"controller": FEEDBACK}),
    "tracking": ("tracks_without_offset", {"controller": FEEDBACK | {"poles": [-2, -3, -4], "integral_action": ["y"]}}),
    "input limits": ("stable_with_limits", {"controller": FEEDBACK | {"limits": {"u": [-1, 1]}}}),
}


def tried(method, feature):
    """The cell's word, and for a refusal its reason."""
    check, keys = FEATURES[feature]
    design = {"parameters": {"k": 2}, "plant": PLANT, "observer": METHODS[method] | {"sample_time": 0.1}}
    design |= {table: design.get(table, {}) | values for table, values in keys.items()}
    try:
        result = design_and_prove(design, "", {}, ())
        running = result.start()
    except (dk.InputError, dk.DesignError) as refusal:
        return "refused", str(refusal)
    assert np.isfinite(running.run(np.full(3, 0.5), np.full(3, 0.5)).estimates).all()
    with tempfile.TemporaryDirectory() as folder:
        assert dk.export_c(result, folder, force=True)
    check = "loop_with_observer_stable" if check == "closed_loop_stable" and result.observer.assumptions else check
    return "proved" if check in result.checks and result.checks[check].status == "proved" else "runs", ""


def written():
    reasons, rows = {}, [["feature", "its check", *METHODS], ["---"] * (len(METHODS) + 2)]
    for feature, (check, _) in FEATURES.items():
        cells = [tried(method, feature) for method in METHODS]
        words = [
            f"{word} ({reasons.setdefault(reason, len(reasons) + 1)})" if reason else word for word, reason in cells
        ]
        rows.append([feature, f"`{check}`" if check else "none", *words])
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return table + "\n" + "".join(f"{number}. {reason}\n" for reason, number in reasons.items()) + "\n"


def published():
    return PAGE.read_text(encoding="utf-8").partition(START)[2].partition(END)[0]


@pytest.mark.parametrize("feature", FEATURES)
def test_the_manuals_row_is_what_each_method_does(feature):
    reasons = dict(re.findall(r"(?m)^(\d+)\. (.*)$", published()))
    row = re.search(rf"(?m)^\| {feature} \| \S+ \| (.*) \|$", published())[1]
    cells = [re.fullmatch(r"(\w+)(?: \((\d+)\))?", cell).groups() for cell in row.split(" | ")]
    assert [(word, reasons.get(number, "")) for word, number in cells] == [tried(method, feature) for method in METHODS]


if __name__ == "__main__":
    page = PAGE.read_text(encoding="utf-8")
    PAGE.write_text(page.partition(START)[0] + START + written() + END + page.partition(END)[2], encoding="utf-8")
