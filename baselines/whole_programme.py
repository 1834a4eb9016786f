"""The preventive congestion problem as one Ipopt programme, with a network for each contingency.

It is the problem of `ac_programme`. There casadi differentiates every copy of the network, which on
118 buses takes far longer than Ipopt does. Here it differentiates one, and evaluates that for each.
"""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.sparse import coo_matrix

from ilmgym.envs.congestion.model import Conditions, Relief, Security, ac_programme
from ilmgym.physics.opf.problem import _OPTIONS


def whole_programme(relief: Relief, conditions: Conditions) -> Callable[[], tuple[float, str]]:
    """A function that solves it, and returns the least cost and Ipopt's verdict."""
    security = relief.security
    intact = Security(
        security.network, security.checks, [], security.customers, security.generators
    )
    one = ac_programme(replace(relief, security=intact, outage_weights=np.zeros(0)), conditions)
    one = one.build()
    given, count = one._instance({}, {}, {}), security.n_contingencies
    parameters = np.tile(given.p[:, None], count)
    parameters[one.layout.parameters["intact branch_out"]][security.outages, range(1, count)] = 1

    # The moves and their balance come first, and all copies share them.
    columns = _places(len(given.x0), 2 * security.n_moves, count)
    rows = _places(len(given.lbg), 1, count)
    x, p, duals = (ca.SX.sym("", len(each)) for each in (given.x0, given.p, given.lbg))
    cost, constraints = one.nlp(x, p)
    constraints[0] /= count  # the copies' values are added up
    share = ca.SX.sym("share")
    lagrangian = share * cost + ca.dot(duals, constraints)

    whole_x, whole_duals = ca.MX.sym("x", columns.max() + 1), ca.MX.sym("duals", rows.max() + 1)
    none, factor = ca.MX.sym("p", 0), ca.MX.sym("factor")
    own_x = ca.reshape(whole_x[columns.T.ravel()], -1, count)

    def over_copies(
        expression: ca.SX, row_places: np.ndarray, column_places: np.ndarray, *weights: ca.MX
    ) -> ca.MX:
        """The sum over the copies of a sparse matrix, each in its own rows and columns."""
        inputs = [x, p, duals, share][: 2 + len(weights)]
        each = ca.Function("each", inputs, [expression.nz[:]], {"cse": True})
        values = each.map(count)(own_x, parameters, *weights)
        i, j = expression.sparsity().get_triplet()
        height, width = row_places.max() + 1, column_places.max() + 1
        keys, entry = np.unique((column_places[j] * height + row_places[i]).T, return_inverse=True)
        adder = coo_matrix((np.ones(entry.size), (entry.ravel(), range(entry.size)))).tocsc()
        pattern = ca.Sparsity.triplet(height, width, keys % height, keys // height)
        return ca.sparsity_cast(ca.mtimes(ca.DM(adder), ca.vec(values)), pattern)

    g = over_copies(ca.densify(constraints), rows, np.zeros((1, count), int))
    jacobian = over_copies(ca.jacobian(constraints, x), rows, columns)
    own_duals = ca.reshape(whole_duals[rows.T.ravel()], -1, count)
    curvature = ca.triu(ca.hessian(lagrangian, x)[0])
    hessian = over_copies(curvature, columns, columns, own_duals, factor / count)
    f = ca.Function("cost", [x], [cost])(whole_x[: len(given.x0)])
    options = {
        "ipopt": _OPTIONS,
        "print_time": False,
        "inputs_check": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "jac_g": ca.Function("jac_g", [whole_x, none], [g, jacobian]),
        "hess_lag": ca.Function("hess_lag", [whole_x, none, factor, whole_duals], [hessian]),
    }
    solver = ca.nlpsol("whole", "ipopt", {"x": whole_x, "p": none, "f": f, "g": g}, options)
    vectors = {name: _spread(getattr(given, name), columns) for name in ("x0", "lbx", "ubx")}
    vectors |= {name: _spread(getattr(given, name), rows) for name in ("lbg", "ubg")}
    return lambda: (float(solver(**vectors)["f"]), solver.stats()["return_status"])


def _places(size: int, shared: int, count: int) -> np.ndarray:
    """(size, count): where each entry of each copy lies in the whole."""
    own = np.arange(size)[:, None]
    return own + (own >= shared) * (size - shared) * np.arange(count)


def _spread(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    whole = np.empty(places.max() + 1)
    whole[places] = values[:, None]
    return whole
