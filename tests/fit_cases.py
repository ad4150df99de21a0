"""Designs to fit to the shared recordings, from the first guesses that their README gives."""

import copy

import numpy as np
import pandas as pd

from tests.reference import ROOT

RECORDINGS = ROOT.parent / "shared" / "recordings"


def positive(**values):
    return {name: {"value": value, "positive": True} for name, value in values.items()}


NILE = {
    "parameters": positive(q=1, r=1),
    "plant": {"dt": 1, "equations": ["level[k+1] = level[k]"], "measurements": {"volume": "level[k]"}},
    "observer": {"method": "extended_kalman", "Q": "q", "R": "r", "initial_covariance": 1e12},
    "fit": {"parameters": ["q", "r"], "skip": 1},
    "log": {"time_column": "t"},
}
ARMADILLO = {
    "parameters": positive(Ro=0.01, Ri=0.001, Cw=1e7, Ci=1e6, q=1e-6, r=1e-4),
    "plant": {
        "equations": ["Cw*Tw' = (T_ext - Tw)/Ro + (Ti - Tw)/Ri", "Ci*Ti' = (Tw - Ti)/Ri + P_hea"],
        "inputs": ["T_ext", "P_hea"],
        "measurements": {"T_int": "Ti"},
    },
    "observer": {
        "method": "extended_kalman",
        "sample_time": 1800,
        "Q_density": {"Tw": "q"},
        "R": "r",
        "initial_estimate": {"Tw": 25, "Ti": 26.7},
        "initial_covariance": 0.01,
    },
    "log": {"interpolate": True},
    "fit": {"parameters": ["Ro", "Ri", "Cw", "Ci", "q", "r"], "initial": ["Tw"]},
}
PYSIP = {"Ro": 0.017593, "Ri": 0.001984, "Cw": 1.46532e7, "Ci": 1.63696e6, "q": 3.1458e-6, "r": 1.1782e-3}
TCLAB = {
    "parameters": positive(Ua=0.041705, Ub=0.009441, CH=6.0274, CS=0.171357, q=1e-3, r=1e-2),
    "plant": {
        "equations": ["CH*Th' = -Ua*Th + Ub*(Ts - Th) + 0.032*Q1", "CS*Ts' = Ub*(Th - Ts)"],
        "inputs": ["Q1"],
        "measurements": {"T1": "Ts"},
    },
    "observer": {
        "method": "extended_kalman",
        "sample_time": 1,
        "Q_density": {"Th": "q"},
        "R": "r",
        "initial_estimate": 0,
        "initial_covariance": 0.01,
    },
    "fit": {"parameters": ["Ua", "Ub", "CH", "q", "r"]},
}
EMPS = {
    "parameters": positive(M=60, Fv=100, Fc=10, q=1e-5, r=1e-14) | {"off": 0},
    "plant": {
        "equations": ["M*x'' = force - Fv*x' - Fc*sign(x') - off"],
        "inputs": ["force"],
        "measurements": {"position": "x"},
    },
    "observer": {
        "method": "extended_kalman",
        "sample_time": 0.002,
        "Q_density": {"x_dot": "q"},
        "R": "r",
        "initial_estimate": [7.45e-6, 0.007],
        "initial_covariance": [1e-12, 1e-4],
        "substeps": 1,
    },
    "fit": {"parameters": ["M", "Fv", "Fc", "off", "q", "r"]},
}
PUBLISHED_EMPS = {"M": 95.1089, "Fv": 203.5034, "Fc": 20.3935}


def tanks(equations, output, **guesses):
    return {
        "parameters": guesses,
        "plant": {
            "equations": ["s1 = sqrt(max(x1, 1e-6))", "s2 = sqrt(max(x2, 1e-6))", *equations][
                0 if any("s1" in line for line in equations) else 1 :
            ],
            "measurements": {"y": output},
            "sensor_range": {"y": ["-inf", 10]},
        },
        "observer": {
            "method": "extended_kalman",
            "sample_time": 4,
            "Q_density": 1e-4,
            "R": 1e-3,
            "initial_estimate": {"x1": 5, "x2": 5.205},
        },
        "fit": {"parameters": list(guesses), "initial": ["x1", "x2"], "criterion": "simulation", "noise": True},
    }


TANKS_A = tanks(["x1' = -k1*s1 + k4*u", "x2' = k2*s1 - k3*s2"], "x2", **positive(k1=0.05, k2=0.05, k3=0.05, k4=0.05))
TANKS_E = tanks(
    [
        "o1 = max(x1 - 10, 0)/2",
        "o2 = max(x2 + b - H, 0)/2",
        "x1' = -k1*x1 + k4*u - o1",
        "x2' = k2*x1 - k3*s2 + c*x2 + k5*o1 - o2",
    ],
    "x2 + b",
    **positive(k1=0.01, k2=0.02, k3=0.1, k4=0.02, k5=1),
    c=0.01,
    b=0,
    H=10,
)


TANKS_CHOSEN = tanks(  # of 14 structures, the best by cross-validation on the fit log, from its values there
    [line.replace("k4*u", "k4*(u + u0)") for line in TANKS_E["plant"]["equations"][1:]],
    "x2 + b + d*x2^2",
    **positive(k1=0.0079, k2=0.0051, k3=0.0126, k4=0.063, k5=0.39),
    c=-0.0043,
    b=2.98,
    H=8.3,
    u0=-2.13,
    d=0.065,
)


def heater(name):
    """A TCLab log above its first temperature, which is the room's."""
    log = pd.read_csv(RECORDINGS / f"tclab_{name}.csv")
    return log.assign(T1=(log.T1 - log.T1[0]).round(2))


def scaled(design, factors):
    """With the first guesses multiplied by these factors, by name."""
    design = copy.deepcopy(design)
    for name, factor in factors.items():
        design["parameters"][name]["value"] *= float(factor)
    return design


def lag_log(seed, rows=300, a=2, b=3, q=0.01, r=0.0025, start=0.0, size=1.0, jitter=0.0):
    """x' = -a x + b u + w, stepped exactly and read about ten times a second. The input depends only on the seed."""
    generator = np.random.default_rng(seed)
    u = size * np.repeat(generator.normal(size=rows), 10)[:rows]
    t = np.arange(rows) * 0.1 + generator.uniform(-jitter, jitter, rows)
    x, w, v = [start], generator.normal(size=rows), generator.normal(size=rows)
    for k, F in enumerate(np.exp(-a * np.diff(t))):
        x.append(F * x[-1] + (1 - F) * b / a * u[k] + np.sqrt(q * (1 - F * F) / (2 * a)) * w[k])
    return pd.DataFrame({"t": t, "u": u, "y": x + np.sqrt(r) * v, "x_true": x})
