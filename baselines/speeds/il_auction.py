"""The interruptible-load auction's kernel against the same problem through cvxpy and HiGHS."""

import time
from functools import partial
from typing import get_args

import numpy as np
from speeds.timing import Row, seconds_per_call

import ilmgym
from ilmgym.envs.il_auction.clear import Settings, scenario
from ilmgym.envs.il_auction.kernel.search import without_slack_rows
from ilmgym.envs.il_auction.model import MEASURES, Auction, Objective, load_flow, relief
from ilmgym.envs.il_auction.solve import ReliefModel, clear
from ilmgym.physics.topology import bridges


def measure() -> list[Row]:
    objectives, small, large = get_args(Objective), _case_a(), _on_300_buses()
    rows = [_against_milp(small, objective) for objective in objectives]
    return rows + [_at_scale(large, objective) for objective in objectives]


def _against_milp(auction: Auction, objective: Objective) -> Row:
    """Ours is the whole call. The MILP is spared the slack rows and the tie rule."""
    ours, theirs = seconds_per_call(
        partial(clear, auction, objective),
        partial(_by_milp, without_slack_rows(auction), objective),
        rounds=3,
    )
    target = 50 if objective == Settings().objective else None
    return Row(f"Load auction, 22 offers, {objective}", ours, "cvxpy and HiGHS", theirs, target)


def _by_milp(auction: Auction, objective: Objective) -> None:
    model = ReliefModel(auction)
    if objective == "compromise":
        ideals = [model.minimise(scales, break_ties=False).lower_bound for scales in np.eye(3)]
        model.minimise(1 / np.array(ideals), break_ties=False)
    else:
        model.minimise(np.eye(3)[MEASURES.index(objective)], break_ties=False)


def _at_scale(auction: Auction, objective: Objective) -> Row:
    start = time.process_time()
    awards = clear(auction, objective, seconds=Settings().time_limit)
    proof = f"gap {awards.gap:.2%}" if awards.gap else "proved"
    task = f"Load auction, 220 offers on 300 buses, {objective} ({proof})"
    return Row(task, time.process_time() - start)


def _case_a() -> Auction:
    flow, offers, _ = scenario(Settings())
    requirements = relief(flow, offers.bus).requirements(flow)
    lots = offers.lots(flow.network, 0)
    return Auction(*requirements, offers.price_per_mwh, offers.quantity_mw, lots)


def _on_300_buses(seed: int = 0) -> Auction:
    """Every branch is limited, and eight in the mesh need a third of the offers' relief."""
    rng, net = np.random.default_rng(seed), ilmgym.load_network("case300")
    bus = np.resize(rng.permutation(np.flatnonzero(net.load_mw > 0)), 220)
    quantity_mw = net.load_mw[bus] * rng.uniform(0.2, 0.3, 220)
    flow = load_flow(net)
    effects = relief(flow, bus)
    before_mw = np.abs(flow.flow_mw)
    after_mw = np.abs(flow.flow_mw + effects.flow_change @ (quantity_mw / 3))
    limit_mw = 1.2 * np.maximum(before_mw, after_mw) + 20
    meshed = ~bridges(net.n_bus, net.branch_from, net.branch_to, net.slack_buses)
    overloaded = np.argsort((after_mw - before_mw) * meshed)[:8]
    limit_mw[overloaded] = after_mw[overloaded]
    requirements = effects.requirements(load_flow(net.replace(rating_mva=limit_mw)))
    return Auction(*requirements, rng.uniform(30, 40, 220).round(2), quantity_mw, rng.random(220))
