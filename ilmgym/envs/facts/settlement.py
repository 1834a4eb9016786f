"""What a decision in step 2 costs, by an AC power flow."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.facts.case import Case, Hour
from ilmgym.envs.facts.kernel import Physics, Terms, assess, carry_out, settle_at_once
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.flow.inputs import own_scenario
from ilmgym.physics.flow.outputs import RATED
from ilmgym.physics.flow.result import PowerFlow
from ilmgym.physics.flow.setup import records
from ilmgym.physics.flow.solver import solver_of
from ilmgym.physics.network import Network, once_per_network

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


def mva_per_voltage_pu(net: Network) -> float:
    """A voltage 1 % outside its band weighs as much as an overload of 2 % of the total load."""
    return 2 * float(abs(net.load_mw).sum())


class Settlement:
    """(16) for a batch of decisions, with a penalty for every violation of (18) and (21)."""

    def __init__(self, case: Case) -> None:
        self._net, self._terms = case.net, _terms(case)
        self._own_vm = case.net.gen_vm[None].copy()

    def __call__(self, hour: Hour, decision: Decision) -> Account:
        counts, gen_mw, gen_vm, setting_pu = decision
        given = *hour, gen_mw, self._own_vm if gen_vm is None else gen_vm, setting_pu
        arrays = [np.ascontiguousarray(each, float) for each in given]
        counts = np.ascontiguousarray(counts, np.int64)
        sums, fault = np.zeros((5, len(counts))), np.zeros(len(counts), np.int64)
        if not settle_at_once(self._terms, _physics(self._net), *arrays, counts, sums, fault):
            flow = self.flow(hour, decision)
            state = flow.loading, flow.vm, flow.gen_mw, flow.gen_mvar
            assess(self._terms, *state, hour.schedule_mw, sums, fault)
        return Account(sums[0], sums[1], sums[2], sums[3], sums[4], fault)

    def flow(self, hour: Hour, decision: Decision) -> PowerFlow:
        counts, gen_mw, gen_vm, setting_pu = decision
        load_mw, load_mvar, tcsc_x, svc_b = carry_out(
            self._terms, hour.load_mw, hour.load_mvar, hour.size_mw, counts, setting_pu
        )
        return power_flow(
            self._net, load_mw, load_mvar, gen_mw=gen_mw, gen_vm=gen_vm, tcsc_x=tcsc_x, svc_b=svc_b
        )


def _terms(case: Case) -> Terms:
    net, blocks, regulating = case.net, case.blocks, case.net.gen_regulates
    min_mvar, max_mvar = (
        np.bincount(net.gen_bus[regulating], side[regulating], net.n_bus)
        for side in (net.gen_min_mvar, net.gen_max_mvar)
    )
    return Terms(
        blocks=records(bus=blocks.bus, owner=blocks.owner, rank=blocks.rank),
        devices=records(
            place=np.array([device.place for device in case.devices], np.int64),
            in_series=np.array([device.kind == "tcsc" for device in case.devices], bool),
        ),
        buses=records(vm_min=net.vm_min, vm_max=net.vm_max, min_mvar=min_mvar, max_mvar=max_mvar),
        gens=records(
            bus=net.gen_bus,
            c2=net.gen_cost[:, 0],
            c1=net.gen_cost[:, 1],
            min_mw=net.gen_min_mw,
            max_mw=net.gen_max_mw,
            reach_mw=case.reach_mw,
            regulates=regulating,
        ),
        rating_mva=np.where(np.isfinite(net.rating_mva), net.rating_mva, 0.0),
        signed=case.params.payment == "signed",
        violation_per_mva=float(case.violation_per_mva),
        mva_per_voltage_pu=mva_per_voltage_pu(net),
        secure_mva=_SECURE_PU * net.base_mva,
    )


@once_per_network
def _physics(net: Network) -> Physics:
    solver = solver_of(net)
    return Physics(
        grid=solver.grid,
        pattern=solver.pattern,
        own=own_scenario(net),
        options=power_flow(net).options,
        start=solver.start,
        slack=solver.slack,
        measure=RATED[net.rating_kind],
        inverse_ratings=net.base_mva / net.rating_mva,
    )
