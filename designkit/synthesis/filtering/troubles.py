"""What went wrong as a filter ran, in words."""

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.synthesis.filtering.filter_model import Model

COARSE = 1e-3  # of a step's motion
REJECTED = "The gate rejected measurements"
_MOST_VISITS = 256
_COARSE = (
    "Where the estimate went, the integrator errs by {} of a step's motion, so the filter is wrong even with a perfect "
    "model. Shorten `sample_time`, or raise `substeps`."
)


class Troubles:
    """It keeps an even sample of the points that the filter has visited, at which the integrator is then tested."""

    def __init__(self, model: Model) -> None:
        self._model, self._visits, self._stride, self._count = model, list[tuple[Array, Array]](), 1, 0

    def visit(self, x: Array, u: Array) -> None:
        """Of several runs, one is taken."""
        if self._count % self._stride == 0:
            run = len(self._visits) % len(np.atleast_2d(x))
            self._visits.append((np.array(x[run] if x.ndim > 1 else x), np.array(u[run] if u.ndim > 1 else u)))
            if len(self._visits) == _MOST_VISITS:
                self._visits, self._stride = self._visits[::2], 2 * self._stride
        self._count += 1

    def visit_each(self, x: Array, u: Array) -> None:
        """The rows are samples of one run."""
        first, row = self._count, 0
        while (row := row + -(first + row) % self._stride) < len(x):
            self._count = first + row
            self.visit(x[row], u[row])
            row += 1
        self._count = first + len(x)

    def warnings(self, failures: int, rejected: Array, measured: Array) -> list[str]:
        """`rejected` and `measured` count each output's measurements."""
        found = []
        if failures:
            found.append(
                f"The filter met a value that is not finite in {text.count(failures, 'step')}, which it undid. Its "
                "estimate may have reached a point where f or h has no value or no slope; keep `state_limits` "
                "clear of it."
            )
        if counts := [
            f"{number:,} of {total:,} from `{name}`"
            for name, number, total in zip(self._model.outputs, rejected, measured, strict=True)
            if number
        ]:
            locked = " So many may mean that the filter is lost, and shuts out good ones."
            found.append(f"{REJECTED}: {text.listed(counts)}.{locked if any(rejected > measured / 10) else ''}")
        if self._visits:
            x, u = (np.array(each) for each in zip(*self._visits, strict=True))
            errors = self._model.integration_errors(x, u).max(axis=1)
            if (error := float(np.quantile(errors.clip(0, 1), 0.95))) > COARSE:
                found.append(_COARSE.format(text.percent(error)))
        return found
