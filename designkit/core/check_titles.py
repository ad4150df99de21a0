"""What each check claims, in a few words."""

_TITLES = {
    "equilibrium": "The operating point is at rest",
    "observable": "The outputs reveal every state",
    "locally_observable": "The equations reveal every unknown",
    "detectable": "What the outputs miss decays",
    "sampling_keeps_observability": "Sampling hides no state",
    "noise_excites_boundary_modes": "Noise drives every undamped mode",
    "poles_placed": "The observer's poles are as wanted",
    "error_dynamics_stable": "The estimation error decays",
    "converges_in_region": "It converges throughout the region",
    "converges_near_the_point": "It converges near the operating point",
    "filter_runs": "The filter can start",
    "update_stable": "Each update is stable",
    "update_converges": "Updates bring the error within bounds",
    "switching_stable": "Stable under any order of updates",
    "disturbance_rank": "The disturbances can be told apart",
    "noise_minimum_phase": "What sensor faults hide decays",
    "descriptor_detectable": "The augmented plant is detectable",
    "regular": "The equations have one solution",
    "index_one": "The plant has no impulses",
    "controllable": "The inputs reach every state",
    "stabilizable": "What the inputs miss decays",
    "sampling_keeps_controllability": "Sampling keeps every state in reach",
    "cost_sees_boundary_modes": "The cost sees every undamped mode",
    "controller_poles_placed": "The controller's poles are as wanted",
    "closed_loop_stable": "The closed loop is stable",
    "loop_with_observer_stable": "The loop with the observer is stable",
    "tracks_without_offset": "It tracks with no steady error",
    "reference_reachable": "The references are within reach",
    "stable_with_limits": "Stable with the inputs clamped",
    "observable_over_ranges": "Observable over the ranges",
    "stable_over_ranges": "Stable over the ranges",
    "stable_while_varying": "Stable while parameters vary",
    "stable_as_scheduled": "Stable on the gain schedule",
    "defined_as_scheduled": "The filter is defined on its schedule",
    "stable_as_deployed": "Stable with rounded coefficients",
    "accurate_as_deployed": "Rounding error stays within a bound",
    "stable_without_a_sensor": "Stable if any one sensor is lost",
    "record_intact": "The saved result is intact",
}


def check_title(id: str) -> str:
    """For any other check, the words of its id."""
    words = id.replace("_", " ").strip()
    return _TITLES.get(id, words[:1].upper() + words[1:])
