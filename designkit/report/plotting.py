"""The report's plots, on axes of your own. Each function takes Matplotlib axes, or makes some, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from designkit.core.errors import DesignError, InputError, choose
from designkit.experiments.convergence import run_with_sine
from designkit.experiments.simulate import Simulation
from designkit.experiments.sweeps import Sweep
from designkit.report import overview
from designkit.result import Result, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_poles(subject: Subject, ax: "Axes | None" = None) -> "Axes":
    """Plot the poles of the plant and of any observer and controller, with the unstable region shaded.

    Parameters
    ----------
    subject : Plant, Design, Compensator, Simulation or Result
        Whose poles to plot.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Raises
    ------
    DesignError
        If there are no poles to plot, because parameters have no values.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> axes = dk.plot_poles(dk.place_observer(plant, [-5, -6]))
    """
    from designkit.report import drawing

    if not (result := Result.of(subject)).uses_linear_model:
        raise DesignError("There are no poles to plot: this result is about the equations, not their linearisation.")
    sets, discrete = overview.pole_sets(result)
    if not sets:
        raise DesignError("There are no poles to plot: the parameters need values.")
    axes = drawing.axes_or_new(ax)
    drawing.poles(axes, sets, discrete)
    return drawing.with_legend(axes)


def plot_convergence(subject: Subject, ax: "Axes | None" = None, *, state: str | None = None) -> "Axes":
    """Plot how an observer's error decays when every state starts at 1 and the estimate at 0.

    Parameters
    ----------
    subject : ObserverDesign, Compensator, Simulation or Result
        The observer, or something that holds one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    state : str, optional
        The name of one state to plot with its estimate. By default the plot shows the norm of the error.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Raises
    ------
    InputError
        If the subject has no observer, or the state is not known.
    DesignError
        If the observer has no gain, or a parameter has no value.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> dk.plot_convergence(dk.place_observer(plant, [-5, -6])).get_ylabel()
    'error norm'
    """
    from designkit.report import drawing

    observer = Result.of(subject).observer
    if observer is None:
        raise InputError("has no observer.", "subject")
    run = run_with_sine(observer, 0.0)
    names = observer.estimates[: run.states.shape[1]]
    index = None if state is None else names.index(choose(state, names, "state"))
    axes = drawing.axes_or_new(ax)
    drawing.convergence(axes, run, index, observer.model.discrete)
    drawing.label(axes, "time (s)", "error norm" if index is None else names[index])
    return axes if index is None else drawing.with_legend(axes)


def plot_simulation(simulation: Simulation, ax: "Axes | None" = None, *, state: str | None = None) -> "Axes":
    """Plot the root mean square (RMS) error of each estimator in a simulation against time.

    Parameters
    ----------
    simulation : Simulation
        What `simulate` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    state : str, optional
        The name of one state, to plot its RMS error, or in a single run the state and its estimates. By default the
        plot shows the norm over all states.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Raises
    ------
    InputError
        If the first argument is no simulation, or the state is not known.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> found = dk.simulate(dk.place_observer(plant, [-5, -6], sample_time=0.1), R=0.01)
    >>> axes = dk.plot_simulation(found, state="x2")
    """
    from designkit.report import drawing

    if not isinstance(simulation, Simulation):
        raise InputError(f"expected what `simulate` returns, not a {type(simulation).__name__}.", "simulation")
    index = None if state is None else simulation.names.index(choose(state, simulation.names, "state"))
    name, curves = drawing.error_curves(simulation, index)
    axes = drawing.axes_or_new(ax)
    drawing.histories(axes, simulation, curves, logarithmic=index is None)
    drawing.label(axes, "time (s)", name)
    return drawing.with_legend(axes)


def plot_bode(subject: Subject, ax: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
    """Draw the Bode plot of a compensator's loop, broken at each plant input in turn.

    Parameters
    ----------
    subject : Compensator, Simulation or Result
        The compensator, or something that holds one.
    ax : pair of matplotlib.axes.Axes, optional
        Where to draw the magnitude and the phase. By default a new figure is made.

    Returns
    -------
    tuple of matplotlib.axes.Axes
        The axes of the magnitude and of the phase.

    Raises
    ------
    InputError
        If the subject lacks an observer or a controller.
    DesignError
        If a gain is missing, a parameter has no value, or `measure_every` is above 1.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> loop = dk.Compensator(dk.place_observer(plant, [-5, -6]), dk.place_controller(plant, [-2, -3]))
    >>> magnitude, phase = dk.plot_bode(loop)
    """
    from designkit.report import drawing

    result = Result.of(subject)
    if result.compensator is None:
        raise InputError("needs an observer and a controller.", "subject")
    loop, (size, phase) = result.compensator.open_loop, drawing.pair_or_new(ax)
    drawing.bode(size, phase, loop, result.plant.inputs)
    return drawing.with_legend(size), phase


def plot_sweep(sweep: Sweep, ax: "Axes | None" = None, *, column: str | None = None) -> "Axes":
    """Plot a sweep, as curves over one parameter or as a map over two.

    Parameters
    ----------
    sweep : Sweep
        What `sweep` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    column : str, optional
        Which of the sweep's `columns` to plot. By default the curves are those of the gains' entries, and the map is
        that of the first entry.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the plot.

    Raises
    ------
    InputError
        If the sweep does not vary exactly one or two parameters, or the column is not known.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> found = dk.sweep(dk.place_observer(plant, ["-w", "-w"]), {"w": [5, 10, 20]})
    >>> axes = dk.plot_sweep(found, column="L[x2, y1]")
    """
    from designkit.report import drawing

    if not isinstance(sweep, Sweep) or len(drawing.varying(sweep)) not in (1, 2):
        raise InputError("expected a sweep in which one or two parameters vary.", "sweep")
    names = list(sweep.gain_entries) if column is None else [choose(column, sweep.columns, "column")]
    axes = drawing.axes_or_new(ax)
    drawing.sweep(axes, sweep, names or list(sweep.columns))
    return drawing.with_legend(axes) if len(names) > 1 and len(drawing.varying(sweep)) == 1 else axes
