"""What an hour of ReactiveDispatch costs: `Contracts.bill`, compiled, and the price of faults."""

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.core.market import Outcome
from ilmgym.envs.reactive.contracts import Contracts, Penalties
from ilmgym.envs.reactive.hours import Hour
from ilmgym.jit import kernel
from ilmgym.physics.flow.inputs import Scenarios
from ilmgym.physics.flow.outputs import RATED, generation, measure_branches
from ilmgym.physics.flow.result import Solution
from ilmgym.physics.flow.setup import grid_of
from ilmgym.physics.network import Network

# Violations below these are what float32 actions cannot avoid.
_ROUNDING_PU, _ROUNDING_MW = 1e-6, 1e-2
_FAULTS = ("a voltage is outside its limits", "a branch is overloaded", "a zone lacks reserve")
_NO_SOLUTION = 2 ** len(_FAULTS)
_REASONS = np.array(
    [
        *(
            "; ".join(fault for k, fault in enumerate(_FAULTS) if code >> k & 1)
            for code in range(8)
        ),
        "the power flow has no solution",
    ],
    dtype=object,
)


class Settlement:
    def __init__(
        self,
        net: Network,
        contracts: Contracts,
        penalties: Penalties,
        insecure_per_h: float,
        collapse_per_h: float,
    ) -> None:
        self._net, terms = net, contracts.terms
        self._insecure_per_h, self._collapse_per_h = insecure_per_h, collapse_per_h
        self._in_mva = RATED[net.rating_kind], np.full(net.n_branch, net.base_mva)
        energy = terms.up_per_mwh, terms.down_per_mwh, contracts.loss_per_mwh
        self._constants = (
            np.array(contracts.paid_prices),
            np.array([*energy, contracts.lost_output_per_mwh]),
            np.array([net.vm_min, net.vm_max]),
            net.rating_mva.copy(),
            contracts.zone_members,
            np.array([*penalties, insecure_per_h, collapse_per_h]),
        )

    def cost_if_insecure(self, payments_and_fines: float) -> float:
        return _bent(payments_and_fines + self._insecure_per_h, self._collapse_per_h)

    def outcome(self, hour: Hour, scenarios: Scenarios, solution: Solution) -> Outcome:
        grid, voltage = grid_of(self._net), solution.voltage
        payoff, payments, faults, secure = _settle(
            hour.edges,
            hour.scenario.scheduled_mw,
            hour.zonal_limit_mvar,
            solution.converged,
            scenarios.gen_mw,
            generation(grid, scenarios, voltage, solution.imbalance, solution.at_q_limit),
            solution.vm,
            measure_branches(
                grid.branches, scenarios.tcsc_x, scenarios.branch_out, voltage, *self._in_mva
            ),
            *self._constants,
        )
        return Outcome(payoff, secure, _REASONS[faults], {"payments_per_h": payments})


@kernel
def _settle(
    edges: Floats,
    scheduled_mw: Floats,
    zonal_limit_mvar: Floats,
    converged: Bools,
    ordered_mw: Floats,
    outputs: Floats,
    vm: Floats,
    flow_mva: Floats,
    prices: Floats,
    energy_prices: Floats,
    vm_limits: Floats,
    ratings: Floats,
    members: Floats,
    penalties: Floats,
) -> tuple[Floats, Floats, Ints, Bools]:
    mw, mvar = outputs[0], outputs[1]
    per_pu, per_mw, per_mvar, insecure, collapse = penalties
    payoff, payments = np.full(len(vm), -collapse), np.zeros(len(vm))
    faults = np.full(len(vm), _NO_SOLUTION)
    for s in range(len(vm)):
        if not converged[s]:
            continue
        cost = payments[s] = _payments(
            edges[s], scheduled_mw[s], ordered_mw[s], mw[s], mvar[s], prices, energy_prices
        )
        outside, over, short = 0.0, 0.0, 0.0
        for bus in range(vm.shape[1]):
            outside += max(vm_limits[0, bus] - vm[s, bus], vm[s, bus] - vm_limits[1, bus], 0.0)
        for branch in range(len(ratings)):
            over += max(flow_mva[s, branch] - ratings[branch], 0.0)
        for zone in range(len(members)):  # (5.15)
            used = 0.0
            for g in range(mvar.shape[1]):
                used += members[zone, g] * mvar[s, g]
            short += max(used - zonal_limit_mvar[s, zone], 0.0)
        faults[s] = (
            (outside > _ROUNDING_PU) + 2 * (over > _ROUNDING_MW) + 4 * (short > _ROUNDING_MW)
        )
        if faults[s]:
            cost += insecure + per_pu * outside + per_mw * over + per_mvar * short
            cost = _bent(cost, collapse)
        payoff[s] = -cost
    return payoff, payments, faults, faults == 0


@kernel
def _bent(cost: float, collapse: float) -> float:
    """A cost that still rises, but never passes that of a collapse."""
    return collapse - (collapse / 2) ** 2 / cost if cost > collapse / 2 else cost


@kernel
def _payments(
    edges: Floats,
    scheduled_mw: Floats,
    ordered_mw: Floats,
    mw: Floats,
    mvar: Floats,
    prices: Floats,
    energy_prices: Floats,
) -> float:
    """J of (5.1) or (5.17). Only a slack's output differs from its order."""
    up_price, down_price, loss_price, lost_output_price = energy_prices
    total = 0.0
    for g in range(len(mw)):
        lead, lag, heating = edges[1, g], edges[2, g], edges[3, g]
        total += prices[0, g] + prices[1, g] * max(lead - mvar[g], 0.0)
        total += prices[2, g] * max(mvar[g] - lag, 0.0)
        total += 0.5 * prices[3, g] * max(mvar[g] - heating, 0.0) ** 2
        total += lost_output_price * (scheduled_mw[g] - ordered_mw[g])
        balance_mw = mw[g] - ordered_mw[g]
        total += max(up_price * balance_mw, -down_price * balance_mw)
        total += loss_price * (mw[g] - scheduled_mw[g])
    return total
