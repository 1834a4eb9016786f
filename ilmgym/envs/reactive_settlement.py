"""What an hour of ReactiveDispatch costs: `Contracts.bill`, compiled, and the price of faults."""

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.clearing.reactive.contracts import Contracts, Penalties
from ilmgym.envs.market import Outcome
from ilmgym.envs.reactive_hours import Hour
from ilmgym.jit import kernel
from ilmgym.physics.flow_result import PowerFlow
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
        terms = contracts.terms
        energy = terms.up_per_mwh, terms.down_per_mwh, contracts.loss_per_mwh
        self._constants = (
            np.array(contracts.paid_prices),
            np.array([*energy, contracts.lost_output_per_mwh]),
            np.array([net.vm_min, net.vm_max]),
            np.where(np.isfinite(net.rating_mva), net.rating_mva, 0.0),
            contracts.zone_members,
            np.array([*penalties, insecure_per_h, collapse_per_h]),
        )

    def outcome(self, hour: Hour, flow: PowerFlow) -> Outcome:
        payoff, payments, faults, secure = _settle(
            hour.edges,
            hour.scenario.scheduled_mw,
            hour.zonal_limit_mvar,
            flow.converged,
            flow.scenarios.gen_mw,
            flow.gen_mw,
            flow.gen_mvar,
            flow.vm,
            flow.loading,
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
    mw: Floats,
    mvar: Floats,
    vm: Floats,
    loading: Floats,
    prices: Floats,
    energy_prices: Floats,
    vm_limits: Floats,
    ratings: Floats,
    members: Floats,
    penalties: Floats,
) -> tuple[Floats, Floats, Ints, Bools]:
    per_pu, per_mw, per_mvar, insecure, collapse = penalties
    payoff, payments = np.full(len(vm), -collapse), np.zeros(len(vm))
    faults = np.full(len(vm), _NO_SOLUTION)
    for s in np.flatnonzero(converged):
        cost = payments[s] = _payments(
            edges[s], scheduled_mw[s], ordered_mw[s], mw[s], mvar[s], prices, energy_prices
        )
        outside, over, short = 0.0, 0.0, 0.0
        for bus in range(vm.shape[1]):
            outside += max(vm_limits[0, bus] - vm[s, bus], vm[s, bus] - vm_limits[1, bus], 0.0)
        for branch in range(len(ratings)):
            over += max(loading[s, branch] - 1.0, 0.0) * ratings[branch]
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
            if cost > collapse / 2:  # bent, so that it still rises but never passes a collapse
                cost = collapse - (collapse / 2) ** 2 / cost
        payoff[s] = -cost
    return payoff, payments, faults, faults == 0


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
