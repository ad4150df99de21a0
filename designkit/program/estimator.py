"""What any running observer offers in Python."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.program.signals import read_rows
from designkit.program.track import Track


class Estimator(ABC):
    """A running observer, from `Observer.start`. Signals may have a leading axis, to run many copies at once.

    Attributes
    ----------
    estimate : array
        The latest estimate of the state.
    innovation : array
        The latest y - C x̂ - D u, before its correction; NaN for an output that was not read. `residual` is the same.
    covariance : array or None
        That of the estimate's error, for a filter that keeps one.
    updates : int or array
        How many further corrections the latest sample took, as the constrained observer makes them.
    cap_hits : int or array
        In how many samples so far those reached their cap with an innovation still out of bounds.
    status : int or array
        The bits of `Status` for the latest sample, as in the exported C; 0 when all is well.
    """

    estimate: Array
    innovation: Array
    covariance: Array | None = None
    updates: Any = 0
    cap_hits: Any = 0
    status: Any = 0

    @property
    def residual(self) -> Array:
        """Another name for `innovation`."""
        return self.innovation

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        """Take this sample's outputs and inputs, and return the estimate of this sample's state.

        This is `correct` and then `predict`. Afterwards `estimate` is the prediction for the next sample.

        Parameters
        ----------
        y : array or None
            The outputs. One that is NaN is skipped, and None skips them all.
        u : array, optional
            The inputs, if the plant has any.

        Returns
        -------
        array
            The estimate, in the order of `Observer.estimates`.

        Raises
        ------
        InputError
            For a signal of the wrong size.

        Examples
        --------
        >>> import designkit as dk
        >>> running = dk.given_observer(dk.Plant(A=1, C=1, dt=1), L=0.5, form="current").start()
        >>> running.step([4.0]), running.innovation
        (array([2.]), array([4.]))
        """
        estimate = self.correct(y, u)
        self.predict(u)
        return estimate

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Track:
        """Take many samples, as `step` would one after another. This is much faster.

        Parameters
        ----------
        y : array or DataFrame
            A row of outputs for each sample. One that is NaN or masked is skipped. Titles choose the columns.
        u : array or DataFrame, optional
            A row of inputs for each sample, if the plant has any.

        Returns
        -------
        Track
            The `estimates` and the `innovations`, each with a row for each sample, and a filter's likelihood.

        Raises
        ------
        InputError
            For a signal of the wrong size.

        Examples
        --------
        >>> import designkit as dk
        >>> running = dk.given_observer(dk.Plant(A=1, C=1, dt=1), L=0.5, form="current").start()
        >>> running.run([[4.0], [4.0]]).estimates.tolist()
        [[2.0], [3.0]]
        """
        y, u = read_rows(y, u)
        copies = np.shape(self.estimate)[:-1]
        estimates, innovations = [], []
        for outputs, inputs in zip(y, u, strict=True):
            estimates.append(self.step(outputs, inputs if inputs.size else None))
            innovations.append(np.array(self.innovation))
        if not estimates:
            return Track(np.zeros((0, *np.shape(self.estimate))), np.zeros((0, *copies, y.shape[-1])))
        if copies or y.ndim > 2 or u.ndim > 2:  # a sample that reads no outputs has one innovation for all copies
            return Track(np.array(np.broadcast_arrays(*estimates)), np.array(np.broadcast_arrays(*innovations)))
        return Track(np.array(estimates), np.array(innovations))

    @abstractmethod
    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        """Take this sample's outputs, and return its estimate.

        Parameters
        ----------
        y : array or None
            The outputs. One that is NaN is skipped. None skips them all, as does a sample that `measure_every` leaves
            out.
        u : array, optional
            The inputs that act while the outputs are measured. They are needed only with feedthrough.

        Returns
        -------
        array
            The corrected estimate.

        Raises
        ------
        InputError
            For a signal of the wrong size.

        Examples
        --------
        >>> import designkit as dk
        >>> dk.given_observer(dk.Plant(A=1, C=1, dt=1), L=0.5, form="current").start().correct([4.0])
        array([2.])
        """

    @abstractmethod
    def predict(self, u: ArrayLike | None = None) -> Array:
        """Take the inputs that act until the next sample, and return the prediction for it.

        Parameters
        ----------
        u : array, optional
            The inputs, if the plant has any.

        Returns
        -------
        array
            The predicted state.

        Raises
        ------
        InputError
            For inputs that are missing, or of the wrong size.

        Examples
        --------
        >>> import designkit as dk
        >>> dk.given_observer(dk.Plant(A=1, B=2, C=1, dt=1), L=0.5).start().predict([3.0])
        array([6.])
        """

    def schedule(self, /, **values: ArrayLike) -> None:
        """Let the model and the gains follow these parameters from now on, as ``NAME_schedule`` does in the C.

        It needs an estimator from `Result.start`, of a result with a schedule. Call it between samples.

        Parameters
        ----------
        **values : number or array
            By name, one value or one for each copy. A parameter that is left out keeps its last value.

        Raises
        ------
        InputError
            If a name is not scheduled, a value is outside its range, or the model is singular there. The model then
            stays as it was.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A=0.5, B="b", C=1, dt=1, parameters={"b": {"value": 1, "range": [1, 3]}})
        >>> running = dk.Result.of(dk.given_observer(plant, L=0.5), schedule=["b"]).start()
        >>> running.schedule(b=[2, 3])
        >>> running.predict([10.0]).tolist()
        [[20.0], [30.0]]
        """
        raise InputError("this estimator has none. List the parameters in `deployment.schedule`.", "schedule")

    def restart_period(self) -> None:  # noqa: B027  (with one rate there is nothing to do)
        """With two rates, make this sample one at which the outputs are read."""

    def warnings(self) -> list[str]:
        """What went wrong in the samples so far."""
        return []


Start = Callable[[Any], Estimator]
"""Makes an estimator from its initial estimate, or from a row of them for each copy."""
