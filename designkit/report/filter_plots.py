"""A filter's Monte Carlo runs as a figure: its errors within their bands, and NEES and NIS within theirs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from designkit.core.aliases import Array
from designkit.experiments.consistency import Consistency
from designkit.report.drawing import INK, short, with_log_scale

_MOST_STATES = 10
_CAPTION = (
    "Each error in up to 20 runs (blue), and ±3 of the standard deviations that the filter gives it (shaded; "
    "the median "
    "of those runs). NEES and NIS weigh the errors and the innovations by the filter's own covariances. Their "
    "means, over "
    "the runs that did not diverge, should keep to the 95% chi-square band."
)


def caption(names: Sequence[str]) -> str:
    return _CAPTION + f" Of the {len(names)} errors, the first {_MOST_STATES} are drawn." * (len(names) > _MOST_STATES)


def consistency_figure(measured: Consistency, names: Sequence[str], units: Sequence[str]) -> Figure:
    shown = names[:_MOST_STATES]
    rows = -(-(len(shown) + 2) // 3)
    figure = Figure(figsize=(8, 1.8 * rows + 0.3), layout="constrained")
    panels = [figure.add_subplot(rows, 3, k + 1) for k in range(len(shown) + 2)]
    for i, (axes, name) in enumerate(zip(panels, shown, strict=False)):
        _errors(axes, measured.times, measured.errors[..., i], 3 * np.median(measured.deviations[..., i], axis=1))
        axes.set_title(f"error of {short(name)}", parse_math=False)
        axes.set_ylabel(short(units[i]), parse_math=False)
    _within_band(panels[-2], "NEES", measured.times, measured.nees, measured.nees_band)
    _within_band(panels[-1], "NIS", measured.times, measured.nis, measured.nis_band)
    for axes in panels[-3:]:
        axes.set_xlabel("time (s)")
    return figure


def _errors(axes: Axes, times: Array, errors: Array, band: Array) -> None:
    """The view is set by the settled band, since the first is often a thousand times as wide."""
    axes.fill_between(times, -band, band, color=INK, alpha=0.15, linewidth=0)
    axes.plot(times, errors.clip(-1e100, 1e100), color="C0", linewidth=0.5, alpha=0.6)
    usual = np.nan_to_num(np.abs(errors[len(times) // 2 :]), posinf=0)
    if 0 < (size := 2 * max(np.quantile(band, 0.8), np.quantile(usual, 0.7))) < 1e100:
        axes.set_ylim(-size, size)


def _within_band(axes: Axes, title: str, times: Array, means: Array, band: Array) -> None:
    kept = np.isfinite(means) & (means > 0)
    axes.fill_between(times[kept], *band[kept].T, color="C2", alpha=0.25, linewidth=0)
    axes.plot(times[kept], means[kept], color="C0", linewidth=0.9)
    axes.set_title(f"{title} and its band")
    if kept.any() and not 0.1 < np.median(means[kept] / band[kept, 1]) <= (means[kept] / band[kept, 1]).max() < 10:
        with_log_scale(axes)
