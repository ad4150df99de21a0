"""Fits: their speed beside statsmodels, their robustness, their intervals, and the longer results on recordings."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
from statsmodels.tsa.statespace.mlemodel import MLEModel

import designkit as dk
from designkit.workflows.study import carry_out
from tests import fit_cases as cases
from tests.benchmarks.timing import Row, clock, compared, is_chosen
from tests.fit_cases import RECORDINGS

TRUE = {"k1": 4, "k2": 2, "c1": 0.4, "c2": 0.3, "m": 1.5, "b": 2, "q1": 0.01, "q2": 0.02, "r1": 1e-4, "r2": 4e-4}
GUESS = dict(zip(TRUE, np.array([*TRUE.values()]) * [1.5, 0.7, 2, 0.5, 0.7, 0.5, 3, 0.3, 3, 0.3], strict=True))
MASSES = {
    "parameters": cases.positive(**GUESS),
    "plant": {
        "equations": ["x1'' = -k1*x1 - c1*x1' + k2*(x2 - x1) + b*u", "m*x2'' = k2*(x1 - x2) - c2*x2'"],
        "measurements": {"y1": "x1", "y2": "x2"},
    },
    "observer": {
        "method": "extended_kalman",
        "sample_time": 0.1,
        "Q_density": {"x1_dot": "q1", "x2_dot": "q2"},
        "R": ["r1", "r2"],
        "initial_estimate": 0,
        "initial_covariance": 0.01,
    },
    "fit": {"parameters": list(TRUE)},
}


def sampled_masses(k1, k2, c1, c2, m, b, q1, q2, r1, r2):
    """Φ, Γ, Q and R, by Van Loan's method. The values may be complex, for statsmodels' derivatives."""
    A = np.array([[0, 1, 0, 0], [-k1 - k2, -c1, k2, 0], [0, 0, 0, 1], [k2 / m, 0, -k2 / m, -c2 / m]])
    both = scipy.linalg.expm(np.block([[-A, np.diag([0, q1, 0, q2])], [0 * A, A.T]]) * 0.1)
    Phi = both[4:, 4:].T
    return Phi, np.linalg.solve(A, (Phi - np.eye(4))[:, 1] * b), Phi @ both[:4, 4:], np.diag([r1, r2])


def masses_log(rows, seed=0):
    generator, (Phi, Gamma, Q, R) = np.random.default_rng(seed), sampled_masses(**TRUE)
    u = np.repeat(generator.normal(size=rows), 10)[:rows]
    drive = np.outer(u, Gamma) + generator.normal(size=(rows, 4)) @ np.linalg.cholesky(Q).T
    x = np.zeros((rows, 4))
    x[0] = generator.normal(0, 0.1, 4)
    for k in range(rows - 1):
        x[k + 1] = Phi @ x[k] + drive[k]
    y = x[:, [0, 2]] + generator.normal(size=(rows, 2)) @ np.sqrt(R)
    return pd.DataFrame({"t": np.arange(rows) * 0.1, "u": u, "y1": y[:, 0], "y2": y[:, 1]})


class Masses(MLEModel):
    """The same model for statsmodels, also in the logarithms of its parameters."""

    start_params = np.log([*GUESS.values()])

    def __init__(self, log):
        super().__init__(log[["y1", "y2"]].to_numpy(), k_states=4)
        self.initialize_known(np.zeros(4), 0.01 * np.eye(4))
        self.u, self["design"], self["selection"] = log.u.to_numpy(), np.eye(4)[[0, 2]], np.eye(4)

    def update(self, params, **options):
        Phi, Gamma, self["state_cov"], self["obs_cov"] = sampled_masses(*np.exp(super().update(params, **options)))
        self["transition"], self["state_intercept"] = Phi, np.outer(Gamma, self.u)


def against_statsmodels():
    log = masses_log(10_000)

    def agree(ours, theirs):
        values = [entry.value for entry in ours.parameters.values()]
        return abs(ours.log_likelihood - theirs.llf) < 0.01 and np.allclose(values, np.exp(theirs.params), rtol=0.005)

    return lambda: dk.fit(MASSES, log), lambda: Masses(log).fit(disp=False, maxiter=1000), agree


def growth():
    seconds = []
    for rows in (10_000, 10_000, 100_000):
        log, start = masses_log(rows), clock()
        dk.fit(MASSES, log)
        seconds.append(clock() - start)
    ratio = seconds[2] / seconds[1]
    return f"{seconds[1]:.2f} s, and {ratio:.1f} times that for ten times the rows", ratio < 15


def coverage():
    """A variance's errors are skewed, so its interval is better taken in the logarithm."""
    fits = [dk.fit(MASSES, masses_log(500, seed), starts=1).parameters for seed in range(1, 201)]
    values, stds, _ = np.array([[*fit.values()] for fit in fits], float).transpose(2, 0, 1)
    true = np.array([*TRUE.values()])
    plain = np.mean(np.abs(values - true) <= 1.96 * stds, axis=0)
    logarithmic = np.mean(np.abs(np.log(values / true)) <= 1.96 * stds / values, axis=0)
    worst = f"the worst of ten {plain.min():.1%}, or {logarithmic.min():.1%} in logarithms"
    return f"{plain.mean():.1%} cover; {worst}", plain.mean() >= 0.9


def from_far_starts(design, log, best):
    generator = np.random.default_rng(2)
    names = [name for name in design["fit"]["parameters"] if name != "off"]
    guesses = [cases.scaled(design, {name: 10 ** generator.uniform(-1, 1) for name in names}) for _ in range(20)]
    reached = sum(dk.fit(guess, log).log_likelihood > best - 0.01 for guess in guesses)
    return f"the best optimum in {reached} of 20", reached >= 19


def replayed(design, log, **options):
    with tempfile.TemporaryDirectory() as folder:
        return dk.replay(carry_out(design, simulating=False), log, Path(folder, "estimates.csv"), **options)


def tanks(design, wanted):
    """The free run on the test log starts once from the fit log's upper level, and once from levels fitted anew."""
    found = dk.fit(design, RECORDINGS / "tanks_fit.csv", validate=RECORDINGS / "tanks_test.csv", starts=1)
    fitted, log = found.design, pd.read_csv(RECORDINGS / "tanks_test.csv")
    b, d = (fitted["parameters"].get(name, 0) for name in "bd")
    fitted["observer"]["initial_estimate"]["x2"] = float(np.roots([d, 1, b - log.y[0]]).max())
    kept = dk.fit(fitted, RECORDINGS / "tanks_fit.csv", validate=log, parameters=[], initial=[], starts=1)
    errors = [fit.validation[0].free_run["y"] for fit in (kept, found)]
    return f"{errors[0]:.3f} V, or {errors[1]:.3f} V from a fitted start", errors[0] <= wanted


def withheld():
    design = dk.fit(cases.EMPS, RECORDINGS / "emps_fit.csv").design
    log = pd.read_csv(RECORDINGS / "emps_test.csv")
    is_read = log.index % 10 == 0
    log = log.assign(position=log.position.where(is_read), unseen=log.position.mask(is_read))
    errors = [1e6 * replayed(design, log, smooth=s, truth={"x": "unseen"}).truth["x"]["rms"] for s in (False, True)]
    return f"{errors[0]:.2f} µm filtered, and {errors[1]:.3f} µm smoothed", errors[1] <= 0.5


def long_smoothing():
    design = MASSES | {"parameters": TRUE, "fit": {}}
    seconds, peaks = [], []
    for repeats in (10, 100):
        log = pd.concat([masses_log(10_000)] * repeats, ignore_index=True).assign(t=lambda log: log.index / 10)
        start = clock()
        tracemalloc.start()
        replayed(design, log, smooth=True)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        seconds.append(clock() - start)
    return f"{seconds[1]:.0f} s and {peaks[1]:.0f} MB, where a tenth takes {peaks[0]:.0f} MB", peaks[1] < 2 * peaks[0]


SIMULATED = {
    "fit of 10,000 rows": growth,
    "95% intervals, 200 logs": coverage,
    "smoothing a million rows": long_smoothing,
}
RECORDED = {
    "far starts, building": lambda: from_far_starts(cases.ARMADILLO, RECORDINGS / "armadillo.csv", 331.0576),
    "far starts, heater": lambda: from_far_starts(cases.TCLAB, cases.heater("sine"), 723.699),
    "far starts, positioning stage": lambda: from_far_starts(cases.EMPS, RECORDINGS / "emps_fit.csv", 182670.964),
    "tanks, with overflow": lambda: tanks(cases.TANKS_E, 0.24),
    "tanks, with two more terms": lambda: tanks(cases.TANKS_CHOSEN, np.inf),  # it is shown, and has no target
    "stage, nine in ten withheld": withheld,
}


def main():
    passed = compared([Row("fit, 10 parameters, 10,000 rows", "statsmodels", against_statsmodels, 20)])
    for title, measure in (SIMULATED | (RECORDED if RECORDINGS.is_dir() else {})).items():
        if is_chosen(title):
            words, met = measure()
            print(f"{title:36}{words}  {'met' if met else 'MISSED'}", flush=True)
            passed &= met
    return passed
