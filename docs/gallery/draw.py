"""Draw the gallery's pictures again: python docs/gallery/draw.py [NAME ...]"""

import sys
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

import designkit as dk

HERE = Path(__file__).parent
STYLE = {"font.size": 8, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}


def draw(path):
    result = dk.run(path)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(6.4, 2.1), layout="constrained")
    if result.observer.method == "extended_kalman":  # it has no poles
        dk.plot_convergence(result, left, state=result.plant.states[1 if path.stem == "double_pendulum" else 0])
    else:
        dk.plot_poles(result, left).legend(loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.8)
    if result.verdict == "fail":
        right.set_axis_off()
        right.text(0.5, 0.5, "No gain exists.", ha="center", fontsize=10)
    elif result.simulations and result.simulations[0].tracking:
        simulation = result.simulations[0]
        right.plot(simulation.times, simulation.experiment.steered.references, "k--", linewidth=0.8, label="reference")
        right.plot(simulation.times, simulation["observer"].tracked, label=next(iter(simulation.tracking)))
        right.set_xlabel("time (s)")
        right.legend()
    elif result.simulations:
        dk.plot_simulation(result.simulations[0], right)
    elif result.compensator:
        dk.plot_convergence(result, right, state=result.plant.states[0])
    else:
        dk.plot_convergence(result, right)
    picture = HERE / f"{path.stem}.png"
    figure.savefig(picture, dpi=100)
    pyplot.close(figure)
    Image.open(picture).convert("RGB").quantize(64).save(picture, optimize=True)


if __name__ == "__main__":
    with pyplot.rc_context(STYLE):
        for design in sorted((HERE.parents[1] / "derivations").glob("*.toml")):
            if design.stem in sys.argv[1:] or not sys.argv[1:]:
                draw(design)
