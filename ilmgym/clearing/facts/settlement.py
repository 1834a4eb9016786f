"""What a decision in step 2 costs, by an AC power flow."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.clearing.facts.case import Case, Hour
from ilmgym.clearing.facts.devices import placement
from ilmgym.jit import kernel
from ilmgym.physics.ac_flow import power_flow
from ilmgym.physics.flow_result import PowerFlow
from ilmgym.physics.flow_setup import records
from ilmgym.physics.network import Network

REASONS = np.array(
    [
        "",
        "a branch is overloaded",
        "a voltage is outside its band",
        "a generator is beyond its reactive limit",
        "the slack generator is beyond its limit",
        "the power flow diverged",
    ]
)
_DIVERGED = len(REASONS) - 1
_SECURE_PU = 1e-6


class Decision(NamedTuple):
    """The batch axis is first."""

    counts: Ints
    """How many blocks are taken at each DR bus."""
    gen_mw: Floats
    """The entries of the balancing generators are ignored."""
    gen_vm: Floats | None
    """None for the network's own."""
    setting_pu: Floats
    """Each device's, as the grid sees it."""


class Account(NamedTuple):
    """Dollars for one hour. The batch axis is first."""

    total: Floats
    redispatch: Floats
    demand_response: Floats
    penalty: Floats
    cut_mw: Floats
    fault: Ints
    """The greatest kind of violation, as a position in `REASONS`. Zero means secure."""
    flow: PowerFlow


def mva_per_voltage_pu(net: Network) -> float:
    """A voltage 1 % outside its band weighs as much as an overload of 2 % of the total load."""
    return 2 * float(abs(net.load_mw).sum())


class Settlement:
    """(16) for a batch of decisions, with a penalty for every violation of (18) and (21)."""

    def __init__(self, case: Case) -> None:
        net, blocks = case.net, case.blocks
        self._net = net
        self._blocks = records(bus=blocks.bus, owner=blocks.owner, rank=blocks.rank)
        self._tcsc_at, self._svc_at = placement(net, case.devices)
        self._gens = records(
            bus=net.gen_bus,
            c2=net.gen_cost[:, 0],
            c1=net.gen_cost[:, 1],
            min_mw=net.gen_min_mw,
            max_mw=net.gen_max_mw,
            reach_mw=case.reach_mw,
            regulates=net.gen_regulates,
        )
        regulating = net.gen_regulates
        self._buses = records(
            vm_min=net.vm_min,
            vm_max=net.vm_max,
            min_mvar=np.bincount(net.gen_bus[regulating], net.gen_min_mvar[regulating], net.n_bus),
            max_mvar=np.bincount(net.gen_bus[regulating], net.gen_max_mvar[regulating], net.n_bus),
        )
        self._rating_mva = np.where(np.isfinite(net.rating_mva), net.rating_mva, 0.0)
        self._terms = (
            case.params.payment == "signed",
            case.violation_per_mva,
            mva_per_voltage_pu(net),
            _SECURE_PU * net.base_mva,
        )

    def __call__(self, hour: Hour, decision: Decision) -> Account:
        load_mw, load_mvar, cut_mw, paid = _cut_loads(self._blocks, decision.counts, *hour)
        flow = power_flow(
            self._net,
            load_mw,
            load_mvar,
            gen_mw=decision.gen_mw,
            gen_vm=decision.gen_vm,
            tcsc_x=decision.setting_pu.dot(self._tcsc_at),
            svc_b=decision.setting_pu.dot(self._svc_at),
        )
        state = flow.loading, flow.vm, flow.gen_mw, flow.gen_mvar
        limits = self._rating_mva, self._buses, self._gens
        redispatch, penalty, fault = _assess(*state, hour.schedule_mw, *limits, *self._terms)
        return Account(redispatch + paid + penalty, redispatch, paid, penalty, cut_mw, fault, flow)


@kernel
def _cut_loads(
    blocks: Array,
    counts: Ints,
    load_mw: Floats,
    load_mvar: Floats,
    schedule_mw: Floats,
    size_mw: Floats,
    price_per_mwh: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The loads that are left, at their own power factors; the MW cut; and what is paid for it."""
    left_mw, left_mvar = load_mw.copy(), load_mvar.copy()
    cut_mw, paid = np.zeros(len(counts)), np.zeros(len(counts))
    for s in range(len(counts)):
        for k in range(len(blocks)):
            if blocks[k].rank < counts[s, blocks[k].owner]:
                bus = blocks[k].bus
                left_mw[s, bus] -= size_mw[s, k]
                left_mvar[s, bus] -= size_mw[s, k] * load_mvar[s, bus] / load_mw[s, bus]
                cut_mw[s] += size_mw[s, k]
                paid[s] += size_mw[s, k] * price_per_mwh[s, k]
    return left_mw, left_mvar, cut_mw, paid


@kernel
def _assess(
    loading: Floats,
    vm: Floats,
    gen_mw: Floats,
    gen_mvar: Floats,
    schedule_mw: Floats,
    rating_mva: Floats,
    buses: Array,
    gens: Array,
    signed: bool,
    violation_per_mva: float,
    mva_per_pu: float,
    secure_mva: float,
) -> tuple[Floats, Floats, Ints]:
    """The payment to generators, the penalty and the fault."""
    payment, penalty = np.zeros(len(vm)), np.zeros(len(vm))
    fault = np.zeros(len(vm), np.int64)
    bus_mvar, violation_mva = np.empty(len(buses)), np.empty(4)
    for s in range(len(vm)):
        if np.isnan(vm[s, 0]):  # priced as if a whole p.u. of voltage were lost at every bus
            penalty[s], fault[s] = violation_per_mva * mva_per_pu * len(buses), _DIVERGED
            continue
        bus_mvar[:] = violation_mva[:] = 0.0
        for g in range(len(gens)):
            gen, before, after = gens[g], schedule_mw[s, g], gen_mw[s, g]
            change = (gen.c2 * (after + before) + gen.c1) * (after - before)
            payment[s] += change if signed else abs(change)
            least, most = (
                max(gen.min_mw, before - gen.reach_mw),
                min(gen.max_mw, before + gen.reach_mw),
            )
            violation_mva[3] += _outside(after, least, most)
            bus_mvar[gen.bus] += gen_mvar[s, g] if gen.regulates else 0.0
        for k in range(len(rating_mva)):
            violation_mva[0] += rating_mva[k] * max(loading[s, k] - 1, 0.0)
        for i in range(len(buses)):
            violation_mva[1] += mva_per_pu * _outside(vm[s, i], buses[i].vm_min, buses[i].vm_max)
            violation_mva[2] += _outside(bus_mvar[i], buses[i].min_mvar, buses[i].max_mvar)
        penalty[s] = violation_per_mva * violation_mva.sum()
        fault[s] = 1 + violation_mva.argmax() if violation_mva.sum() > secure_mva else 0
    return payment, penalty, fault


@kernel
def _outside(value: float, least: float, most: float) -> float:
    return max(least - value, value - most, 0.0)
