import numpy as np
import pytest

from ilmgym.data.networks.sources import BUNDLED
from ilmgym.physics import power_flow
from ilmgym.physics.flow.block_lu import factorise, pattern_of, solve, solve_transposed
from ilmgym.physics.flow.inputs import grid_of
from ilmgym.physics.flow.jacobian import bus_powers, fill_admittances, fill_jacobian
from ilmgym.physics.flow.pivoting import power_derivatives


def test_both_solves_equal_those_of_the_dense_jacobian():
    net = BUNDLED["ne39_wu"]().replace(shift=np.linspace(0, 0.02, 46))
    pattern, flow, n = pattern_of(net), power_flow(net), net.n_bus
    given, voltage = flow.scenarios, flow.voltage[0]
    free = np.ones((n, 2))
    free[net.gen_bus, 1] = free[net.slack_bus, 0] = 0
    y, power = np.empty(pattern.n_admittances, complex), np.empty(n, complex)
    blocks = np.empty((pattern.n_blocks, 4))
    fill_admittances(grid_of(net), pattern, given.tcsc_x[0], given.branch_out[0], given.svc_b[0], y)
    bus_powers(pattern, y, voltage, power)
    fill_jacobian(pattern, y, voltage, power, free, blocks)
    factorise(pattern, blocks)

    mask = free.T.ravel()
    derivatives = power_derivatives(net.admittance_matrix(), voltage).toarray()
    dense = mask[:, None] * derivatives + np.diag(1 - mask)
    right = np.random.default_rng(0).normal(size=(n, 2))
    for method, matrix in ((solve, dense), (solve_transposed, dense.T)):
        vector = right.copy()
        method(pattern, blocks, vector)
        assert vector.T.ravel() == pytest.approx(np.linalg.solve(matrix, right.T.ravel()))
