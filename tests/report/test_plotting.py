import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import designkit as dk
from designkit.report import drawing, plots
from tests.examples import derivation, lag


def curves(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_poles_go_on_the_axes_that_are_given():
    axes = Figure().add_subplot()
    assert dk.plot_poles(dk.run(derivation("pendulum")), axes) is axes
    assert curves(axes)["observer"].tolist() == [[-50, 50], [-50, -50]]


def test_convergence_follows_the_pole():
    axes = dk.plot_convergence(dk.place_observer(lag(), [-5]))
    times, errors = axes.lines[0].get_data()
    assert errors == pytest.approx(np.exp(-5 * times))
    assert axes.figure is pyplot.gcf()
    pyplot.close(axes.figure)


def test_a_name_is_not_read_as_mathematics():
    figure, name = Figure(), r"$\input{x}$"
    observer = dk.place_observer(dk.Plant(-1, C=1, states=[name]), [-5])
    assert set(curves(dk.plot_convergence(observer, figure.add_subplot(), state=name))) == {"true state", "estimate"}
    figure.draw_without_rendering()


def test_a_simulation_has_a_curve_for_each_estimator():
    simulation = dk.simulate(dk.place_observer(lag(), [-5], sample_time=0.1), R=1, rivals=["kalman"])
    drawn = curves(dk.plot_simulation(simulation, Figure().add_subplot(), state="x1"))
    assert drawn["Kalman"][:, 1].tolist() == simulation["kalman"].rms[:, 0].tolist()


def test_the_bode_plot_of_the_lag_by_hand():
    loop = dk.Compensator(dk.place_observer(lag(), [-50]), dk.place_controller(lag(), [-10]))
    size, _ = dk.plot_bode(loop, Figure().subplots(2))
    frequencies, decibels = curves(size)["compensator"].T
    assert decibels == pytest.approx(20 * np.log10(441 / np.abs(1j * frequencies + 59)))
    with pytest.raises(dk.InputError, match="two Matplotlib axes"):
        dk.plot_bode(loop, size)


def test_six_estimators_have_six_colours_and_a_legend_that_covers_no_panel():
    design = derivation("crane")
    rope = next(scenario for scenario in design["simulation"]["scenarios"] if "rope" in scenario["name"])
    design["simulation"]["scenarios"] = [rope | {"runs": 2}]
    result = dk.run(design)
    with drawing.style():
        figure = plots.simulation(result.simulations[0], result.plant)
        figure.draw_without_rendering()
    assert len({line.get_color() for line in figure.axes[0].lines}) == len(result.simulations[0]) == 6
    boxes = [figure.legends[0].get_window_extent(), *(axes.get_tightbbox() for axes in figure.axes)]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


def test_the_time_labels_of_a_fast_design_stay_apart():
    with drawing.style():
        axes = Figure(figsize=(3.6, 2)).add_subplot()
        axes.plot([0, 6.6e-4], [0, 1])
        axes.figure.draw_without_rendering()
        boxes = [label.get_window_extent().padded(4) for label in axes.get_xticklabels()]
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))
