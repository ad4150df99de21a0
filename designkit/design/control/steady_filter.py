"""A filter near the operating point, where its gain settles: the linear observer that stands for it in a loop."""

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.design.control.statics import Statics
from designkit.design.forms import Current
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.design.outcome import Outcome
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import to_expressions
from designkit.math.numeric.riccati import Riccati, solve_riccati
from designkit.model.descriptor import identity, zeros
from designkit.model.linear_system import LinearSystem
from designkit.model.modes import unobservable_subspace
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel, integrated_noise
from designkit.program.estimators.kalman.model import Assumptions


def steady_observer(design: ObserverDesign, statics: Statics) -> Observer:
    """Raises DesignError, with the reason, where there is none."""
    assumptions = design.assumptions_at_rest()
    if assumptions is None:
        raise DesignError("The separation principle needs a constant observer gain.")
    design.require_numbers()
    if np.any(assumptions.every > 1):
        raise DesignError("The filter's gain is periodic, since its sensors have several rates.")
    plant = _with_unknown_parameters(design.plant, statics)
    model = DesignModel(plant, design.model.sample_time)
    if missing := model.missing(*model.expressions):
        raise DesignError(f"The filter's linearisation needs values for {text.named(missing)}.")
    kept = [design.estimates.index(name) for name in plant.states]
    inlets = plant.system.G.shape[1]
    rows = [*range(inlets), *(inlets + index for index in kept)]
    noise = assumptions.Q[np.ix_(rows, rows)]
    solution = None
    if _excites_every_undamped_mode(plant, scipy.linalg.block_diag(noise, assumptions.input_noise)):
        solution = solve_riccati(lambda: _problem(model, assumptions, balls.from_floats(noise)), discrete=True)
    if solution is None or not solution.stable:
        raise DesignError(
            "At the operating point the filter's gain does not settle at a stabilising one. Give process noise to "
            "each bias and each unknown parameter, which the sensors must also reveal at rest."
        )
    outcome = Outcome("the filter's steady gain", solution.current_gain)
    observer = Observer(Current(plant, model), lambda _: outcome)
    observer.complete(design.recipe, {})
    return observer


def _with_unknown_parameters(plant: Plant, statics: Statics) -> Plant:
    """They become constant states. Those that move nothing at the point take no part in the loop there."""
    names = [name for name in plant.unknown_parameters if statics.rank(statics.load_columns([name])) != 0]
    if not names:
        return plant
    A, B, C, D, G = plant.system
    on_states, on_outputs = np.vsplit(statics.load_columns(names), [statics.order])
    on_states = np.vstack([on_states, zeros(len(plant.biases), len(names))])
    constant = identity(len(names)) * int(plant.discrete)
    B, G = (np.vstack([M, zeros(len(names), M.shape[1])]) for M in (B, G))
    A = np.block([[A, on_states], [zeros(len(names), len(A)), constant]])
    system = LinearSystem(A, B, np.hstack([C, on_outputs]), D, G)
    return plant.changed(system=system, states=(*plant.states, *names), biases=(), unknown_parameters=())


def _excites_every_undamped_mode(plant: Plant, noise: Array) -> bool:
    """If not, the gain on that mode dies away. The noise enters by G, then on each state, and then with the inputs."""
    A, B, _, _, G = plant.system
    reach = to_expressions(balls.from_floats(noise)) @ np.hstack([G, identity(len(A)), B]).T
    hidden = unobservable_subspace(A.T, reach, plant)
    return hidden.rank is not None and all(mode.on_boundary is False for mode in hidden.modes)


def _problem(model: DesignModel, assumptions: Assumptions, noise: Array) -> Riccati:
    A, B, C, D, G = model.numbers()
    on_inputs = balls.from_floats(assumptions.input_noise)
    if assumptions.white:
        rates, G = (balls.evaluate_array(M, model.point) for M in (model.plant.system.A, model.plant.system.G))
        Q = integrated_noise(rates, _through(G, noise), balls.evaluate(model.period, model.point))
    else:
        Q = _through(G, noise)
    R = balls.from_floats(assumptions.R) + linear.multiply(D, on_inputs, D.T)
    return Riccati(A, C, Q + linear.multiply(B, on_inputs, B.T), R, linear.zeros(*C.T.shape))


def _through(G: Array, noise: Array) -> Array:
    """The covariance on the states, of noise through G's columns and then on each state."""
    inlets = np.hstack([G, linear.identity(len(G))])
    return linear.multiply(inlets, noise, inlets.T)
