"""The decoupled blocks of a design, which a derivation takes one by one."""

from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array


class Block(NamedTuple):
    """The numbers of some states and of their outputs, or for a controller their inputs."""

    states: list[int]
    signals: list[int]


def connected_blocks(among_states: Array, signals_to_states: Array, among_signals: Array) -> list[Block]:
    """The smallest blocks that no link crosses, in the order of their first states. Each argument marks links."""
    from scipy.sparse.csgraph import connected_components

    order = len(among_states)
    links = np.block([[among_states, signals_to_states.T], [signals_to_states, among_signals]])
    labels = connected_components(links, directed=False)[1]
    return [
        Block(np.flatnonzero(labels[:order] == label).tolist(), np.flatnonzero(labels[order:] == label).tolist())
        for label in dict.fromkeys(labels[:order])
    ]
