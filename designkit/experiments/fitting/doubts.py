"""What is in doubt about a fit, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.experiments.consistency import OVERCONFIDENT
from designkit.experiments.fitting.identifiability import in_words
from designkit.experiments.fitting.solving import Optimum
from designkit.experiments.fitting.uncertainty import Uncertainty
from designkit.experiments.fitting.unknowns import Coordinates
from designkit.experiments.fitting.validation import Validation

_APART = 4.0  # standard errors, from which two optima count as different
_AS_LIKELY = 2.0  # in the log-likelihood
_WORSE = 3.0  # times the free run's error on the fitted logs
_ROUGH = 0.15  # of a variance, the standard error from which its likelihood is plainly lopsided

NOTHING_HELD_OUT = (
    "Nothing was held out, so these figures are of the data that was fitted, and flatter the model. A NIS near 1 is "
    "then no sign that the estimates' errors are as small as the filter believes. Validate on another log."
)
BY_SIMULATION = (
    "The errors of a free run are far from white, so its standard errors are often too small: an interval "
    "of 95% may well hold the true value only half of the time. The likelihood gives better ones."
)


def at_bounds(coordinates: Coordinates, z: Array, pinned: Array, floors: Sequence[str]) -> Iterator[str]:
    """`floors` name the unknowns whose low bound is the resolution of a log."""
    values, low = coordinates.values(z), coordinates.bounds[0]
    for k in np.flatnonzero(pinned & ~coordinates.of_kind("error")):
        unknown = coordinates.unknowns[k]
        name = f"The start of `{unknown.name}`" if unknown.kind == "start" else f"`{unknown.name}`"
        if unknown.name in floors and z[k] <= low[k] + 1e-9:
            yield (
                f"{name} is at its floor, {values[k]:.3g}, which the log's resolution alone gives. The process noise "
                "accounts for all else, so the filter will follow each reading closely."
            )
        elif np.isclose(values[k], [unknown.low, unknown.high], rtol=1e-6, atol=1e-9 * abs(unknown.guess)).any():
            if unknown.low < unknown.high:
                yield f"{name} is at its bound, {values[k]:.6g}, and the log asks for more. Check the bound."
        elif unknown.kind == "variance":
            yield (
                f"{name} has run down to its floor, next to zero: the log shows no such noise. A filter without it "
                "trusts the model there for good, so keep a little if the machine can drift."
            )
        else:
            yield f"{name} has run off to {values[k]:.3g}. Give it a `range`, or a better first guess."


def not_excited(coordinates: Coordinates, z: Array, found: Uncertainty, in_doubt: Array) -> Iterator[str]:
    """The combinations that the log does not see at all, and then the parameters that it barely does.

    Those `in_doubt` are not determined by one smooth piece of the equations either.
    """
    named = coordinates.of_kind("parameter", "variance")
    advice = "Record a log that excites the plant more, or fit fewer."
    for change in found.unseen:
        names = [coordinates.unknowns[k].name for k in np.flatnonzero(named & (change != 0))]
        if names[1:] and in_doubt[coordinates.of_kind("parameter") & (change != 0)].all() and change[in_doubt].any():
            yield (
                f"The equations cannot tell {text.named(names)} apart, in those of their pieces that this log visits: "
                f"{in_words(coordinates, z, change)} changes no output. So their values are one choice of many. "
                "Measure one of them, and leave it out of `fit.parameters`."
            )
        elif names[1:]:
            words = in_words(coordinates, z, change)
            yield f"This log does not tell {text.named(names)} apart: {words} fits it as well. {advice}"
        elif names:
            yield f"This log does not excite `{names[0]}`: any value fits it as well. {advice}"
    values = coordinates.values(z)
    sizes = np.where(coordinates.logarithmic, np.abs(values), np.maximum(np.abs(values), np.abs(coordinates.guesses)))
    errors = found.deviations * np.abs(coordinates.slopes(z))
    vague = coordinates.of_kind("parameter") & (coordinates.guesses != 0) & (errors > sizes)
    if names := [coordinates.unknowns[k].name for k in np.flatnonzero(vague)]:
        worst = np.flatnonzero(vague)[(errors[vague] / sizes[vague]).argmax()]
        with np.errstate(all="ignore"):
            is_tied = np.abs(found.plain[worst]) > 0.95 * np.sqrt(np.diag(found.plain) * found.plain[worst, worst])
        change = np.where(is_tied & named, found.plain[worst], 0.0)
        together = f", and {in_words(coordinates, z, change)} fits about as well" * bool(np.count_nonzero(change) > 1)
        yield f"This log barely excites {text.named(names)}: a standard error exceeds the value{together}. {advice}"


def rough_variances(coordinates: Coordinates, deviations: Array) -> Iterator[str]:
    """The `deviations` of a variance are those of its logarithm, and so relative to its value."""
    is_rough = coordinates.of_kind("variance") & np.isfinite(deviations) & (deviations > _ROUGH)
    if names := [coordinates.unknowns[k].name for k in np.flatnonzero(is_rough)]:
        yield (
            f"The log gives {text.named(names)} only roughly. Such a variance tends to come out low, and two standard "
            "errors either way hold its true value less often than 95% of the time."
        )


def of_the_starts(
    coordinates: Coordinates, optima: Sequence[Optimum], best: Optimum, deviations: Array, were_asked_for: bool
) -> Iterator[str]:
    """Far worse optima matter little if several starts reached the best one, unless the starts `were_asked_for`."""
    gaps = np.array([optimum.cost - best.cost for optimum in optima])
    is_parameter = coordinates.of_kind("parameter")
    apart = [is_parameter & (np.abs(optimum.z - best.z) > _APART * np.maximum(deviations, 1e-4)) for optimum in optima]
    if rivals := [k for k in np.argsort(gaps) if gaps[k] < _AS_LIKELY and apart[k].any() and optima[k].ended]:
        values = coordinates.values(optima[rivals[0]].z)
        others = [f"`{coordinates.unknowns[k].name}` = {values[k]:.4g}" for k in np.flatnonzero(apart[rivals[0]])]
        yield (
            f"The starts disagree: another optimum, with {text.listed(others)}, has a log-likelihood within "
            f"{max(gaps[rivals[0]], 0.01):.2g}. The log cannot choose between them; if you can, give a `range`."
        )
    elif (worse := gaps[gaps >= _AS_LIKELY]).size and (were_asked_for or len(worse) == len(gaps) - 1):
        yield (
            f"The starts disagree: {len(gaps) - len(worse)} of {len(gaps)} reached the best log-likelihood, and "
            + (f"the next was {worse.min():.3g} lower" if np.isfinite(worse.min()) else "the others blew up")
            + ". A better optimum may exist; raise `fit.starts`, or improve the first guesses."
        )


def of_the_logs(fitted: Sequence[Validation], held_out: Sequence[Validation]) -> Iterator[str]:
    for own in fitted:
        if _is_overconfident(own):
            yield (
                f"On {own.log} the NIS is {own.nis:.3g}, where 1 is due: the errors are larger than the noise allows. "
                "Set `fit.noise = true`, or improve the model."
            )
    for other in held_out:
        if not other.readings:
            yield f"{other.log} has no reading to score, so it validates nothing."
        signs = [f"its NIS is {other.nis:.3g}, where 1 is due"] if _is_overconfident(other) else []
        for name, error in other.free_run.items():
            before = max(own.free_run[name] for own in fitted)
            if error > _WORSE * max(before, other.one_step[name] / _WORSE):
                signs.append(f"the free run misses `{name}` by {error:.3g}, against {before:.3g} in the fit")
        if signs:
            yield (
                f"{other.log} disagrees with the fit: {text.listed(signs)}. The model or the noise does not carry "
                "over to it, so trust neither the standard errors nor the filter's covariance."
            )


def _is_overconfident(log: Validation) -> bool:
    from scipy.special import chdtri

    return log.readings > 0 and log.nis > max(OVERCONFIDENT, chdtri(log.readings, 0.001) / log.readings)
