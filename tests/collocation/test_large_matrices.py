"""The parts that large models use in place of a factorisation or of eigenvalues."""

import numpy as np
import pytest

from kolmocli.collocation import StageEquations, scheme
from kolmocli.collocation.linear.node_matrices import Pattern, Sparse, dense
from kolmocli.collocation.linear.stage_equations import solve_directly
from kolmocli.collocation.refinement import _are_resolved


@pytest.mark.parametrize("rate", [0.5, 30, 300])
@pytest.mark.parametrize("tolerance", [1e-5, 1e-11])
def test_the_iteration_agrees_with_a_factorisation(rate, tolerance):
    size, random = 48, np.random.default_rng(1)
    pattern = Pattern(np.flatnonzero(np.eye(size) + np.roll(np.eye(size), 1, axis=1)), size)
    rates = rate * random.uniform(0, 1, size) ** 3
    entries = np.where(pattern.rows == pattern.columns, -1, 0.7) * rates[pattern.columns]
    jacobian = Sparse(pattern, entries * (1 + 0.3 * scheme().points[None, 1:, None]))
    found = StageEquations(jacobian, np.ones((1, size))).sensitivities(tolerance)
    wanted = solve_directly(dense(jacobian), dense(jacobian)) + np.eye(size)
    assert np.abs(found - wanted).max() < 3 * tolerance


@pytest.mark.parametrize(
    ("mode", "resolved"),
    [(-1 + 2j, True), (-20 + 30j, True), (7.1j, False), (-3.9 + 6j, False), (7.1, False)],
)
def test_no_lasting_fast_mode_passes_for_resolved(mode, resolved):
    size, random = 40, np.random.default_rng(2)
    matrix = np.diag(-np.linspace(0, 50, size))
    matrix[:2, :2] = [[mode.real, mode.imag], [-mode.imag, mode.real]]
    basis, scale = np.linalg.qr(random.normal(size=(size, size)))[0], np.logspace(0, 8, size)
    jacobian = basis @ matrix @ basis.T * (scale[:, None] / scale)
    assert _are_resolved(jacobian[None, None], scale[None], np.array([60.0])) == [resolved]
