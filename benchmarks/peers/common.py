"""The last steps, which all the peers share."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from benchmarks.problems import Problem

Law = tuple[np.ndarray, np.ndarray]  # the mean (T, n) and the covariance (T, n, n)


def initial(y: np.ndarray, matrices: int) -> np.ndarray:
    """y, then Φ = I, then Υ = 0."""
    size = len(y)
    return np.concatenate([y, np.eye(size).ravel(), np.zeros((matrices - 1) * size**2)])


def periodic_law(problem: Problem, rows: np.ndarray) -> Law:
    """From y, Φ and Υ at the output times, one row each, to the moments in users' units."""
    size = len(problem.start)
    y = rows[:, :size]
    phi = np.ascontiguousarray(rows[:, size : size + size**2]).reshape(-1, size, size)
    gramian = rows[:, size + size**2 :].reshape(-1, size, size)
    sigma = phi @ solve_discrete_lyapunov(phi[-1], gramian[-1]) @ phi.transpose(0, 2, 1) + gramian
    if not problem.logs:
        return y, sigma
    mean = np.exp(y + sigma.diagonal(0, 1, 2) / 2)
    return mean, np.expm1(sigma) * mean[:, :, None] * mean[:, None]


def error(law: Law, reference: Law) -> float:
    """The largest error, each entry relative to its own scale."""
    deviation = np.sqrt(reference[1].diagonal(0, 1, 2))
    scale = deviation[:, :, None] * deviation[:, None]
    worst = max(
        np.abs(law[0] / reference[0] - 1).max(), (np.abs(law[1] - reference[1]) / scale).max()
    )
    return float(np.nan_to_num(worst, nan=np.inf))


def absolute_tolerances(problem: Problem, reference: Law) -> np.ndarray:
    """The size of each entry of y, Φ and Υ. The peers are told these, to set `atol` by."""
    mean, deviation = reference[0].min(axis=0), np.sqrt(reference[1].diagonal(0, 1, 2).min(axis=0))
    if problem.logs:
        mean, deviation = np.ones_like(mean), deviation / mean
    return np.concatenate(
        [mean, np.outer(deviation, 1 / deviation).ravel(), np.outer(deviation, deviation).ravel()]
    )
