"""A program with a controller as it runs in Python."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting import text
from designkit.program.program import Program
from designkit.program.running import RunningProgram
from designkit.program.signals import Titles, read_signal


class RunningLoop:
    """A running observer and controller, from `Compensator.start`. It does what ``NAME_loop`` does in the C.

    Signals may have a leading axis, to run many copies at once.

    Attributes
    ----------
    estimate : array
        The estimate of the state at the next sample.
    innovation : array
        The latest outputs less those that were expected; NaN for one that was not read.
    status : int or array
        The bits of `Status` for the latest sample; 0 when all is well.
    """

    def __init__(self, program: Program, estimate: Any) -> None:
        assert program.steering is not None
        self._running = RunningProgram(program, estimate)
        self._references = tuple(signal.name for signal in program.steering.control.tracked)

    estimate = property(lambda self: self._running.estimate.copy())
    innovation = property(lambda self: self._running.innovation)
    status = property(lambda self: self._running.status)

    def step(self, y: ArrayLike | None, r: ArrayLike | None = None) -> Array:
        """Take this sample's outputs and references, and return the input to apply.

        Parameters
        ----------
        y : array or None
            The outputs. One that is NaN is skipped, and None skips them all.
        r : array, optional
            The references, if anything is tracked. One that is NaN keeps its last value.

        Returns
        -------
        array
            The input, within its limits.

        Raises
        ------
        InputError
            For a signal of the wrong size, or references that are missing or not wanted.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A=0.5, B=1, C=1, dt=1)
        >>> controller = dk.given_controller(plant, K=0.5, track=["y1"], limits={"u1": [-2, 2]})
        >>> loop = dk.Compensator(dk.given_observer(plant, L=1, form="current"), controller).start()
        >>> loop.step(y=0, r=3), loop.step(y=2, r=2)
        (array([2.]), array([1.]))
        """
        running, names = self._running, self._references
        if r is None and names:
            raise InputError(f"is missing; the loop tracks {text.named(names)}.", "r")
        if r is not None and np.size(r) and not names:
            raise InputError("is given, but the loop tracks nothing. Name signals in the controller's `track`.", "r")
        references = read_signal([] if r is None else r, "r", len(names), titles=Titles(names))
        return running.call(running.machine.calls.loop, running.read_outputs(y), references)["u"]

    def init_at(self, y: ArrayLike, u: ArrayLike) -> None:
        """Start again, at rest at these readings and under this input, so that taking over causes no bump.

        That needs an estimated bias or an integrator, to hold whatever part of u the model does not explain.

        Parameters
        ----------
        y : array
            The outputs of the plant, which is at rest.
        u : array
            The input that holds it there.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A=0.5, B=1, C=1, dt=1).with_bias(inputs="u1")
        >>> controller = dk.given_controller(plant, K=0.5, track=["y1"])
        >>> loop = dk.Compensator(dk.place_observer(plant, [0.1, 0.2]), controller).start()
        >>> loop.init_at(y=4, u=3)
        >>> loop.step(y=4, r=4)
        array([3.])
        """
        running = self._running
        running.call(running.machine.calls.init_at, running.read_outputs(y), running.read_inputs(u))

    def schedule(self, /, **values: ArrayLike) -> None:
        """Follow these values of the scheduled parameters from now on. The loop must be from `Result.start_loop`.

        Parameters
        ----------
        **values : number or array
            By the parameter's name: one value, or one for each copy. Any other parameter keeps its latest value.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="a", B=1, C=1, dt=1, parameters={"a": {"value": 0.5, "range": [0.25, 0.75]}})
        >>> controller = dk.place_controller(plant, [0], track=["y1"])
        >>> compensator = dk.Compensator(dk.given_observer(plant, L=1, form="current"), controller)
        >>> loop = dk.Result.of(compensator, schedule=["a"]).start_loop()
        >>> loop.schedule(a=0.75)
        >>> loop.step(y=4, r=4)
        array([1.])
        """
        self._running.schedule(**values)
