"""What a filter that keeps a covariance believes of the noise and of its start."""

from dataclasses import dataclass

from designkit.core.aliases import Array


@dataclass(frozen=True, eq=False)
class Assumptions:
    """Floats, in physical values. Covariances are those of one sample, unless the process noise is `white`."""

    estimate: Array
    covariance: Array
    Q: Array  # of the noise through each of G's columns, and then of that on each estimate
    white: bool  # whether Q is the spectral density of continuous noise
    R: Array
    input_noise: Array  # the covariance of the error with which the inputs are read
    every: Array  # for each output, the samples from one measurement to the next
