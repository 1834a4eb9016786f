"""What follows a clearing: the customers' rents, the worth of relief, and market power."""

from functools import partial

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.common import contracts
from ilmgym.envs.common.contracts import Rule
from ilmgym.envs.congestion.dispatch import Dispatch, curtailed_mw
from ilmgym.envs.congestion.problem import Conditions, Relief


def rents(
    relief: Relief,
    conditions: Conditions,
    dispatch: Dispatch,
    rule: Rule = "incentive_compatible",
    grid: Floats | None = None,
) -> Floats:
    """Each customer's expected rent, which it is paid on top of its reported cost (4.14).

    By default the market is cleared again for each lower type on `grid` that a curtailed customer
    could have reported. The grid is the multiples of 0.05 above the marginal type unless given.
    """
    reports = conditions.types[0]
    if rule == "published":
        each_state = contracts.published_rents(relief.costs, reports, dispatch.costed_mw)
        return dispatch.weights @ each_state
    grid = contracts.eligible_types(relief.marginal_type) if grid is None else grid

    def mw_if(customer: int, report: float) -> float:
        types = np.where(np.arange(len(reports)) == customer, report, reports)
        return float(curtailed_mw(relief, conditions, types, dispatch.mode)[customer])

    rent = np.zeros(len(reports))
    for customer in np.flatnonzero(dispatch.curtailed_mw > contracts.CURTAILED_MW).tolist():
        cleared = partial(mw_if, customer)
        rent[customer] = contracts.counterfactual_rent(
            relief.costs, grid, reports[customer], cleared
        )
    return rent


def relief_values(relief: Relief, conditions: Conditions, dispatch: Dispatch) -> Floats:
    """(states, moves): the $/MWh that one more MW of each move is worth to each state's limits.

    The slack balances that MW, so a move at the slack bus is worth nothing.
    """
    values = np.zeros(dispatch.moves_mw.shape)
    states = np.flatnonzero(dispatch.shadow_prices.any(axis=1))
    if len(states) and values.size:
        slopes = relief.security.slopes(conditions.schedule, dispatch.moves_mw[states], states)
        values[states] = np.einsum("sk,skm->sm", dispatch.shadow_prices[states], slopes)
    return values


def markups(values_per_mwh: Floats, redispatch_per_mwh: float) -> Floats:
    """The premium over its marginal cost that each generator can get from the operator.

    That is the redispatch price, unless curtailment is cheaper. Then it is the price at which the
    generator and its best counterpart would just be called: half their difference in value.
    """
    gaps = np.abs(values_per_mwh[:, None] - values_per_mwh).max(axis=1, initial=0.0)
    return np.minimum(gaps / 2, redispatch_per_mwh)


def lerner_index(markup_per_mwh: Floats, marginal_cost_per_mwh: Floats) -> Floats:
    """(P - MC) / P (Wu 2008, section 5.3.5), where the price P is marginal cost plus markup."""
    price = marginal_cost_per_mwh + markup_per_mwh
    return markup_per_mwh / np.where(price == 0, 1.0, price)
