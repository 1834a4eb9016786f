"""The best single action: what can be earned without looking at the observation."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Floats
from ilmgym.cache import cached
from ilmgym.core.actions import checked_actions, choice_counts, random_actions
from ilmgym.core.chance import Chance
from ilmgym.core.episodes import Episodes
from ilmgym.core.market import Market, take
from ilmgym.experiments.evaluation.play import Purpose, first_episodes, private_seed
from ilmgym.progress import progress_bar

_SEED = private_seed(Purpose.CONSTANT)
_OPTIMA_TRIED = 24
_ROWS_AT_ONCE = 8192
_MOST_ENTRIES_WITH_COVARIANCE = 100


class _Search:
    """Scores actions on one set of scenarios, and remembers the best."""

    def __init__(self, market: Market[Any]) -> None:
        self.market = market
        decisions = int(np.clip(market.recipe.fit_steps**0.5, 32, 4096))
        self.size = max(16, decisions // market.horizon) if market.sequential else decisions
        self.trials = self.trials_left = market.recipe.fit_steps // decisions
        self.states = market.draw(Chance.of_seed(_SEED, self.size))
        self.best: Array = np.empty(0)
        self.best_payoff = -np.inf

    def score(self, actions: Array) -> Floats:
        actions = checked_actions(self.market.action_space, actions, len(actions))
        groups = np.array_split(actions, -(-len(actions) // max(1, _ROWS_AT_ONCE // self.size)))
        payoffs = np.concatenate([self._mean_payoffs(group) for group in groups])
        self.trials_left -= len(actions)
        if payoffs.max() > self.best_payoff:
            self.best, self.best_payoff = actions[payoffs.argmax()], payoffs.max()
        return payoffs

    def _mean_payoffs(self, actions: Array) -> Floats:
        rows = np.tile(np.arange(self.size), len(actions))
        repeated = actions.repeat(self.size, axis=0)
        if self.market.sequential:
            episodes, horizon = Episodes(self.market, len(rows)), self.market.horizon
            episodes.start(first_episodes(_SEED, self.size)[rows])
            payoffs = np.mean([episodes.step(repeated)[0].payoff for _ in range(horizon)], axis=0)
        else:
            payoffs = self.market.value(take(self.states, rows), repeated)
        return payoffs.reshape(len(actions), self.size).mean(axis=1)


def best_constant_action(market: Market[Any]) -> Array:
    """Fitted on scenarios of a seed of its own, with the effort that the recipe allows."""
    search = _Search(market)
    first = take(search.states, slice(0, 1))
    drawn = random_actions(market.action_space, Chance.of_seed(_SEED + 1, 16))
    probes = search.score(np.concatenate([market.idle(first), drawn]))
    # Observations and payoffs change with any parameter, file or code that matters to the fit.
    inputs = (type(market).__name__, market.recipe.fit_steps, market.observe(search.states), probes)
    return cached("constant", inputs, lambda: _fit(search))


def _fit(search: _Search) -> Array:
    space = search.market.action_space
    continuous = isinstance(space, spaces.Box)
    if not continuous and math.prod(map(int, choice_counts(space).flat)) <= search.trials_left:
        every = np.indices(choice_counts(space).ravel().tolist()).T
        search.score(every.reshape(-1, *(space.shape or ())))
        return search.best

    if search.market.reference != "none":
        optima = search.market.optimum(take(search.states, slice(0, _OPTIMA_TRIED)))
        typical = np.quantile(optima, [0.1, 0.25, 0.5, 0.75, 0.9, 1.0], axis=0, method="nearest")
        search.score(np.concatenate([optima, typical]))
    search.score(random_actions(space, Chance.of_seed(_SEED + 2, max(1, search.trials_left // 10))))
    if continuous:
        _evolve(search, search.trials_left * 3 // 4)
    _sweep_entries(search, continuous)
    return search.best


def _evolve(search: _Search, trials: int) -> None:
    """CMA-ES, which follows the ridges that a priced limit puts in the payoff.

    The budget is a few hundred trials, of which the large generations of `core.search.evolve` would
    make too few.
    """
    from cmaes import CMA, SepCMA

    shape = search.best.shape
    kind = CMA if search.best.size <= _MOST_ENTRIES_WITH_COVARIANCE else SepCMA
    strategy = kind(mean=search.best.ravel().copy(), sigma=0.2, seed=0)
    generations = trials // strategy.population_size
    with progress_bar("Fitting the constant action", generations) as show:
        for generation in range(generations):
            points = np.array([strategy.ask() for _ in range(strategy.population_size)])
            payoffs = search.score(points.reshape(-1, *shape))
            strategy.tell(list(zip(points, -payoffs, strict=True)))
            show(generation)
            if strategy.should_stop():
                return


def _sweep_entries(search: _Search, continuous: bool) -> None:
    """Change one entry at a time: to every choice, or by a shrinking step and to both bounds."""
    step = 0.2
    while search.trials_left > 0 and step > 1e-4:
        before = search.best_payoff
        for entry in np.ndindex(search.best.shape):
            if search.trials_left < -search.trials // 2:  # only a short pass is worth finishing
                return
            if continuous:
                values = search.best[entry] + np.array([-2.0, -step, step, 2.0])
            else:
                values = np.arange(int(choice_counts(search.market.action_space)[entry]))
            actions = np.repeat(search.best[None], len(values), axis=0)
            actions[(slice(None), *entry)] = values
            search.score(actions)
        if search.best_payoff == before:
            step = step / 4 if continuous else 0.0
