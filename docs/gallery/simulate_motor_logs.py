"""Write the two simulated logs of the guide to tuning again: python docs/gallery/simulate_motor_logs.py"""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

R, L, K, J, b = 2.0, 0.02, 0.05, 2e-4, 1e-4
TORQUE_NOISE, SPEED_NOISE, PERIOD, ROWS = 10.0, 1.0, 0.005, 600  # the density on w', and a standard deviation
FOLDER = Path(__file__).parents[2] / "derivations" / "logs"


def write(name, seed):
    generator = np.random.default_rng(seed)
    A = np.array([[-R / L, -K / L], [K / J, -b / J]])
    both = expm(np.block([[-A, np.diag([0, TORQUE_NOISE])], [0 * A, A.T]]) * PERIOD)
    Phi = both[2:, 2:].T
    Gamma, spread = np.linalg.solve(A, Phi - np.eye(2))[:, 0] / L, np.linalg.cholesky(Phi @ both[:2, 2:])
    lines, x = (
        ["# Simulated, and not measured. true_speed is the speed without the sensor's noise.", "t,v,speed,true_speed"],
        [0, 0],
    )
    for k, v in enumerate(np.repeat(generator.integers(-12, 13, ROWS // 30), 30)):
        lines.append(f"{k * PERIOD:.3f},{v},{x[1] + generator.normal(0, SPEED_NOISE):.2f},{x[1]:.3f}")
        x = Phi @ x + Gamma * v + spread @ generator.normal(size=2)
    (FOLDER / name).write_text("\n".join(lines) + "\n", encoding="ascii")


if __name__ == "__main__":
    write("simulated_motor_1.csv", 1)
    write("simulated_motor_2.csv", 2)
