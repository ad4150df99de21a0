"""The design methods, by the name that a design file gives them. A new method is one more line here."""

from designkit.design.method import by_name
from designkit.methods.constrained.design import constrained_observer
from designkit.methods.extended_kalman.design import extended_kalman_observer
from designkit.methods.given import given_observer
from designkit.methods.kalman.design import kalman_observer
from designkit.methods.lmi import lmi_observer
from designkit.methods.luenberger import place_observer
from designkit.methods.reduced.design import reduced_observer
from designkit.methods.state_feedback import given_controller, lqr_controller, place_controller
from designkit.methods.unknown_input.design import unknown_input_observer

OBSERVERS = by_name(
    place_observer,
    kalman_observer,
    given_observer,
    reduced_observer,
    constrained_observer,
    unknown_input_observer,
    lmi_observer,
    extended_kalman_observer,
)
CONTROLLERS = by_name(
    place_controller,
    lqr_controller,
    given_controller,
)
