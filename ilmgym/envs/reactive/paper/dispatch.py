"""El-Samahy (2008), chapter 5: the contracts and the four dispatches, in Tables 5.1-5.5."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.common.figures import (
    Figure,
    approximate,
    differs,
    fitted,
    missing_data,
    reproduced,
)
from ilmgym.envs.reactive.case.tables import read_offers
from ilmgym.envs.reactive.clear import DispatchSettings, prepare
from ilmgym.envs.reactive.model.dispatch import Contracts, Scenario
from ilmgym.envs.reactive.model.generators import Region, uniform_prices
from ilmgym.envs.reactive.paper.procurement import THESIS, printed_mvar
from ilmgym.envs.reactive.solve.dispatch import Conventional, Dispatch, Dispatcher
from ilmgym.physics.network import Network


class Printed(NamedTuple):
    loss_mw: float
    reactive_per_h: float
    balance_per_h: float
    balance_mw: float
    """Upward, or downward if negative: from Table 5.2 or 5.4."""


_PRINTED = {
    ("base", "I"): Printed(433.5, 1900, 515, -5.7),
    ("base", "II.a"): Printed(432.2, 1570, 640, -7.1),
    ("base", "II.b"): Printed(439.2, 1780, 0, 0),
    ("base", "III"): Printed(424.4, 1920, 0, 0),
    ("stressed", "I"): Printed(567.5, 2420, 2060, 9 + 9.7),
    ("stressed", "II.a"): Printed(557.4, 2190, 1250, 11.4),
    ("stressed", "II.b"): Printed(558.2, 3340, 1330, 12.1),
    ("stressed", "III"): Printed(575, 2510, 0, 0),
}
_WRONG_PAYMENTS = {
    ("base", "I"): "It would agree if 2032 gave about 30 Mvar; its 168.9 is also in Table 4.3.",
    ("stressed", "II.a"): "Even with availability at 100 times its price, it is 2.6 % off.",
}
_TABLES = {"base": ("5.2", "5.3"), "stressed": ("5.4", "5.5")}
_HELD_BUS, _HELD_MVAR = 1012, 367.0
_HELD = (
    "With 1012 held at the printed 367 Mvar, and scheduled losses inferred from the print. Limits "
    "on voltage and balancing are assumed."
)
_NO_SPLIT = "The outputs of the seven generators without a contract are not given."


def figures() -> list[Figure]:
    found = list(_contracts())
    for (case, method), printed in _PRINTED.items():
        objective = "5.17" if method == "II.b" else "5.1"
        net, contracts, scenario = prepare(
            DispatchSettings.parse({"case": case, "objective": objective})
        )
        hour = _Hour(case, method, printed, net, contracts, scenario)
        found += hour.payments()
        found += hour.optimised() if method.startswith("II.") else hour.conventional()
    return found


def _contracts() -> Iterator[Figure]:
    net, contracts, scenario = prepare(DispatchSettings(case="stressed"))
    zones = np.unique(contracts.zones, return_inverse=True)[1]
    regions = np.where(contracts.contracted, Region.OVER, Region.BAND)
    computed = uniform_prices(read_offers(net), regions, zones).availability_per_h
    for zone, members in zip(contracts.zone_names, contracts.zone_members, strict=True):
        g, reason = np.argmax(members), "From the printed set of contracts."
        printed = contracts.prices.availability_per_h[g]
        yield reproduced(
            f"{THESIS}, Table 5.1", f"rho0, zone {zone}", printed, computed[g], 0, reason
        )
    reason = "They depend on the awards at a high load that is not given, so they are inputs here."
    yield missing_data(f"{THESIS}, Table 5.1", "rho1 to rho3", None, None, reason)

    source, capability = f"{THESIS}, Table 5.4", contracts.capability
    for bus, mvar in ((1043, 87.2), (1012, 348.7)):
        rated = capability.rated_mvar[net.gens_at(bus)[0]]
        yield reproduced(source, f"Q_GR at {bus} (Mvar)", mvar, rated, 0.05)
    lost_mw = capability.lost_mw(scenario.scheduled_mw, np.full(net.n_gen, _HELD_MVAR))
    reason = "The reading that X_s is on the system base was chosen to fit this point."
    held_mw = lost_mw[net.gens_at(_HELD_BUS)[0]]
    yield fitted(source, "MW lost by 1012 at 367 Mvar", 11.7, held_mw, 0.05, reason)


class _Hour(NamedTuple):
    """One column of the tables."""

    case: str
    method: str
    printed: Printed
    net: Network
    contracts: Contracts
    scenario: Scenario

    @property
    def outputs_table(self) -> str:
        return f"{THESIS}, Table {_TABLES[self.case][0]}"

    @property
    def totals_table(self) -> str:
        return f"{THESIS}, Table {_TABLES[self.case][1]}"

    @property
    def mvar(self) -> Floats:
        return printed_mvar(f"{self.case}_{self.method.replace('.', '').lower()}")

    def named(self, quantity: str, unit: str) -> str:
        return f"{quantity}, case {self.method} ({unit})"

    def payments(self) -> Iterator[Figure]:
        """What the printed outputs cost."""
        contracts, printed, mw = self.contracts, self.printed, self.scenario.scheduled_mw
        lost_mw = contracts.capability.lost_mw(mw, self.mvar)
        balance = np.maximum([printed.balance_mw, -printed.balance_mw], 0.0)
        bill = contracts.bill(contracts.capability.edges(mw), self.mvar, lost_mw, *balance)
        source, quantity = self.totals_table, self.named("Q payment", "$/h")
        counted = bill.reactive.sum() + 99 * contracts.paid_prices.availability_per_h.sum()
        if reason := _WRONG_PAYMENTS.get((self.case, self.method)):
            yield differs(source, quantity, printed.reactive_per_h, counted, reason)
        else:
            reason = (
                "From the printed outputs, with availability at 100 times its price, a reading "
                f"chosen to fit. At its price the payment is {bill.reactive.sum():,.0f}."
            )
            tolerance = 0.008 * printed.reactive_per_h
            yield fitted(source, quantity, printed.reactive_per_h, counted, tolerance, reason)
        quantity, reason = self.named("balance payment", "$/h"), "From the printed MW."
        yield reproduced(source, quantity, printed.balance_per_h, float(bill.balance), 5, reason)

    def optimised(self) -> Iterator[Figure]:
        losses, free = self.named("losses", "MW"), self._dispatch(held=False)
        if self.case == "base":
            reason = f"{_NO_SPLIT} The scheduled losses are inferred from the print of case II.b."
            yield missing_data(
                self.totals_table, losses, self.printed.loss_mw, free.loss_mw, reason
            )
            yield missing_data(self.outputs_table, *self._furthest(free.mvar), _NO_SPLIT)
            return
        held = self._dispatch(held=True)
        yield fitted(self.totals_table, losses, self.printed.loss_mw, held.loss_mw, 0.5, _HELD)
        yield approximate(self.outputs_table, *self._furthest(held.mvar), 30, _HELD)
        upward = self.named("upward balance", "MW")
        yield fitted(
            self.outputs_table, upward, self.printed.balance_mw, held.up_mw.sum(), 0.5, _HELD
        )
        yield differs(
            self.outputs_table,
            self.named("lost-opportunity output at the optimum", "MW"),
            11.7,
            free.lost_mw.sum(),
            f"Under the assumed limits J is {held.bill.total:,.0f} $/h with 1012 at "
            f"367 Mvar and {free.bill.total:,.0f} with it free.",
        )

    def conventional(self) -> Iterator[Figure]:
        rules = Conventional(self.net, self.contracts)
        if self.method == "I":
            found = rules.power_flow(self.scenario)
            reason = "Its set points are not given; these are Table 4.1's, tuned into the limits."
        else:
            found = rules.opf(self.scenario, redispatch=True)
            reason = "Its costs of energy are not given; here all are equal."
        loss_mw = float(found["loss_mw"][0]) if found.ok else None
        yield missing_data(
            self.totals_table, self.named("losses", "MW"), self.printed.loss_mw, loss_mw, reason
        )
        yield missing_data(self.outputs_table, *self._furthest(found["gen_mvar"]), reason)

    def _furthest(self, mvar: Floats) -> tuple[str, float, float]:
        g = np.argmax(abs(mvar - self.mvar))
        bus = self.net.bus_ids[self.net.gen_bus[g]]
        return self.named(f"Q at {bus}, the worst of 13", "Mvar"), float(self.mvar[g]), mvar[g]

    def _dispatch(self, held: bool) -> Dispatch:
        contracts, scenario, span = self.contracts, self.scenario, None
        if held:  # El-Samahy runs 1012 in Region III although its zone has no rho3
            here = self.net.bus_ids[self.net.gen_bus] == _HELD_BUS
            rho3 = np.where(here, 0.0, contracts.prices.opportunity_per_mvar2h)
            contracts = replace(
                contracts, prices=contracts.prices._replace(opportunity_per_mvar2h=rho3)
            )
            edges = contracts.edges(scenario.scheduled_mw, scenario.gen_out)
            span = (
                np.where(here, _HELD_MVAR, edges.lowest),
                np.where(here, _HELD_MVAR, edges.highest),
            )
        most_mw = DispatchSettings().balance_mw
        dispatcher = Dispatcher(self.net, contracts, np.arange(self.net.n_bus), (most_mw, most_mw))
        found = dispatcher.solve(scenario, span)
        assert found is not None
        return found
