"""The exact step of a linear model, for many values of its parameters at once."""

import numpy as np

from designkit.core.aliases import Array

_TERMS = 14  # of each series, over a step that is at most a quarter of the fastest time constant


def exact_steps(A: Array, density: Array, period: float) -> dict[str, Array]:
    """For stacks of A and of the noise's density W, the coefficients of a filter's prediction over the period T:

    `change` = exp(AT) - I, `Psi` = ∫ exp(At) dt, `ramp` = ∫ exp(At) (T - t) dt and `noise` = ∫ exp(At) W exp(Aᵀt) dt.
    They are summed over a short step, which is then doubled. That stays finite however stiff the model is.
    """
    with np.errstate(all="ignore"):
        speeds = np.abs(A).sum(axis=-1).max(axis=-1) * period
        doublings = int(np.ceil(np.log2(4 * speeds[np.isfinite(speeds)].max(initial=0.25))))
        h = period / 2.0**doublings
        term, spread = np.broadcast_to(h * np.eye(A.shape[-1]), A.shape), h * density
        Psi, ramp, noise = term, term * (h / 2), spread
        for k in range(2, _TERMS):
            term = A @ term * (h / k)
            spread = (A @ spread + spread @ A.mT) * (h / k)
            Psi, ramp, noise = Psi + term, ramp + term * (h / (k + 1)), noise + spread
        change = A @ Psi
        for _ in range(doublings):
            Phi = change + np.eye(A.shape[-1])
            noise = noise + Phi @ noise @ Phi.mT
            ramp = ramp + Phi @ ramp + h * Psi
            Psi = Psi + Phi @ Psi
            change = change + Phi @ change
            h *= 2
    return {"change": change, "Psi": Psi, "ramp": ramp, "noise": (noise + noise.mT) / 2}
