"""The guided recipe: learn from what the market can compute, rather than from rewards alone.

    teach      imitate a teacher's moves, or maximise the expected value of all discrete choices
    practise   compare several actions in each fresh scenario, and move towards the better ones

Both train the actor of an ordinary PPO model. `Guidance` in the market's recipe sizes them.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces

from ilmgym.arrays import Array, Floats
from ilmgym.core.actions import checked_actions, choice_counts
from ilmgym.core.chance import Chance
from ilmgym.core.episodes import Episodes
from ilmgym.core.market import Guidance, Market, defines, take
from ilmgym.core.shield import every_choice
from ilmgym.experiments.evaluation.play import Purpose, first_episodes, private_seed
from ilmgym.experiments.training.mixed import MixedActor
from ilmgym.experiments.training.soap import Soap
from ilmgym.progress import track

SCENARIOS_AN_UPDATE = 128
_BATCH = 256
_TEACHING_RATE, _PRACTICE_RATE = 5e-3, 2e-3
_DECAY_AN_EPOCH = 0.001  # of the weights: the fewer the lessons, the more they could be memorised
_WARM_UP_UPDATES = 30
_MOST_CHOICES = 1024
_MOST_ROWS = 16_384  # valued at once
_ROUNDS = 4  # in a sequential market; all but the first are played by the learner
_FIRST_ENTROPY = 0.3
_SOFT_SHARE, _SOFT_REGRET = 0.1, 0.1  # of the updates, and of what is at stake
_STD_AFTER_IMITATION = 0.1


class Lessons(NamedTuple):
    state: Any
    observation: Array
    answer: Array
    """The teacher's moves or choices; or (lesson, choice), the regret of every choice."""


def teach(model: Any, market: Market[Any], guidance: Guidance, seed: int) -> None:
    """Fit the model's actor to `guidance.lessons` decisions.

    A learner's mistakes in a sequential market lead to states that the teacher never meets. So it
    plays the later rounds itself, and is told what was best there (DAgger, Ross et al. 2011).
    """
    rounds = _ROUNDS if market.sequential else 1
    lessons: list[Lessons] = []
    for number in range(rounds):
        learner = model.policy if number else None
        own_seed = private_seed(Purpose.IMITATION, seed, number)
        lessons += collect(market, guidance, -(-guidance.lessons // rounds), own_seed, learner)
        # The last round, which has all the lessons, gets half the updates.
        updates = guidance.updates * (rounds - 1 if number == rounds - 1 else 1)
        updates = updates // (2 * rounds - 2) if rounds > 1 else guidance.updates
        fit(model.policy, market, joined(lessons), guidance, updates, own_seed)
    for name, spread in model.policy.named_parameters():
        if "log_std" in name:
            spread.data.fill_(math.log(_STD_AFTER_IMITATION))


def values_every_choice(market: Market[Any]) -> bool:
    if isinstance(market.action_space, spaces.Box) or not market.has_value:
        return False
    if market.reference == "bound":  # its values hold what the agent cannot know
        return False
    return math.prod(choice_counts(market.action_space).ravel().tolist()) <= _MOST_CHOICES


def teacher_of(market: Market[Any], guidance: Guidance) -> Callable[[Any], Array]:
    rules = market.benchmarks()
    found = (rules.get(name) or getattr(market, name, None) for name in guidance.teachers)
    return next((each for each in found if callable(each)), market.optimum)


def collect(
    market: Market[Any], guidance: Guidance, count: int, seed: int, learner: Any = None
) -> Iterator[Lessons]:
    """About `count` lessons from whole episodes, played by the teacher or by a `learner`."""
    episodes, teacher = Episodes(market, -(-count // market.horizon)), teacher_of(market, guidance)
    episodes.start(first_episodes(seed, episodes.size))
    for _ in track(range(market.horizon), "Asking the teacher"):
        state, seen = episodes.state, episodes.observation
        if values_every_choice(market):
            answer = _regrets(market, state)
            actions = every_choice(market.action_space)[answer.argmin(axis=1)]
        else:
            answer = actions = episodes.checked(teacher(state))
            if isinstance(market.action_space, spaces.Box):
                answer = market.moves_of(state, actions)
        yield Lessons(state, seen, answer)
        if learner is not None:
            actions = episodes.checked(learner.predict(seen, deterministic=True)[0])
        episodes.step(actions)


def joined(parts: list[Any]) -> Any:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return tuple.__new__(type(parts[0]), [joined(list(each)) for each in zip(*parts, strict=True)])


def _regrets(market: Market[Any], state: Any) -> Array:
    choices, size = every_choice(market.action_space), len(market.idle(state))
    if defines(market, "value_table"):
        values = market.value_table(state).reshape(size, -1)
    else:
        batches = np.array_split(np.arange(size), min(size, 1 + size * len(choices) // _MOST_ROWS))
        copies = (take(state, rows.repeat(len(choices))) for rows in batches)
        tried = (np.concatenate([choices] * len(rows)) for rows in batches)
        values = np.concatenate(list(map(market.value, copies, tried))).reshape(size, -1)
    return (values.max(axis=1, keepdims=True) - values).astype(np.float32)


def fit(
    policy: Any, market: Market[Any], lessons: Lessons, guidance: Guidance, updates: int, seed: int
) -> None:
    optimiser, generator = Soap(policy.parameters()), np.random.default_rng(seed)
    observations, size = torch.as_tensor(lessons.observation), len(lessons.observation)
    loss_of = _loss_function(market, lessons, guidance)
    decay = min(1.0, _DECAY_AN_EPOCH * updates * _BATCH / size)
    for update in track(range(updates), "Learning from the teacher"):
        rows, done = generator.integers(size, size=_BATCH), update / updates
        loss = loss_of(_outputs(policy, observations[rows]), rows, done)
        optimiser.descend(loss, _TEACHING_RATE * _rate(update, done), decay)


def _loss_function(
    market: Market[Any], lessons: Lessons, guidance: Guidance
) -> Callable[[torch.Tensor, Array, float], torch.Tensor]:
    """The loss of the actor's outputs for some rows, when a share of the updates is done."""
    space, answer = market.action_space, lessons.answer

    if isinstance(space, spaces.Box):
        lower, upper = market.move_range(lessons.state)
        span = (upper - lower) / max(float(np.mean(upper - lower)), 1e-12)

        def absolute_error(outputs: torch.Tensor, rows: Array, _: float) -> torch.Tensor:
            """Its gradient is that of the error in the moves, but passes through dead bands."""
            actions = outputs.detach().numpy().reshape(len(rows), *space.shape)
            actions = checked_actions(space, actions, len(rows))
            error = market.moves_of(take(lessons.state, rows), actions) - answer[rows]
            pull = torch.as_tensor(np.sign(error.round(9)) * span[rows], dtype=outputs.dtype)
            return (outputs * pull.reshape(outputs.shape)).mean()

        return absolute_error

    if not values_every_choice(market):
        chosen = torch.as_tensor(answer).reshape(len(answer), -1)

        def cross_entropy(outputs: torch.Tensor, rows: Array, _: float) -> torch.Tensor:
            return -_log_chances(_entries(space, outputs), chosen[rows, None]).mean()

        return cross_entropy

    regrets = torch.as_tensor(answer) / _at_stake(answer)
    choices = torch.as_tensor(every_choice(space)).reshape(1, regrets.shape[1], -1)

    def expected_regret(outputs: torch.Tensor, rows: Array, done: float) -> torch.Tensor:
        """Entropy keeps every choice in play until the better ones have been told apart.

        It cannot revive one that has died, so training begins by imitating a softened optimum.
        """
        entries, expected = _entries(space, outputs), regrets[rows]
        if done < _SOFT_SHARE:
            soft = (-expected / _SOFT_REGRET).softmax(dim=1)
            return -(soft * _log_chances(entries, choices.expand(len(rows), -1, -1))).sum(1).mean()
        for entry in reversed(entries):
            by_choice = expected.reshape(len(rows), -1, entry.shape[1])
            expected = (by_choice * entry.exp()[:, None]).sum(dim=2)
        weight = _between(max(_FIRST_ENTROPY, guidance.spread[0]), guidance.spread[0], done)
        return expected.mean() - weight * _entropy(entries)

    return expected_regret


def _at_stake(regrets: Array) -> float:
    """What a middling choice loses. Unlike the mean, it ignores a few ruinous ones."""
    return float(np.median(regrets, axis=1).mean() or regrets.mean() or 1.0)


def practise(
    policy: Any, market: Market[Any], guidance: Guidance, updates: range, total: int, seed: int
) -> Iterator[None]:
    """Make some `updates` of a `total`, and yield after each.

    The tries share a scenario, so their differences in value hold none of its luck. That is the
    policy gradient with their mean as the baseline, and needs no critic.
    """
    optimiser, generator = Soap(policy.parameters()), np.random.default_rng(seed)
    size, space = SCENARIOS_AN_UPDATE, market.action_space
    loss_of = _continuous_loss if isinstance(space, spaces.Box) else _discrete_loss
    stake = 1.0
    if not isinstance(space, spaces.Box):
        sample = market.draw(Chance.of_seed(private_seed(Purpose.TRAINING), size))
        stake = float(np.mean(market.payoff_scale(sample)))
        stake = _at_stake(_regrets(market, sample)) if values_every_choice(market) else stake
    for update in updates:
        keys = first_episodes(int(generator.integers(2**62)), size)
        state = market.draw(Chance(keys, generator.integers(market.horizon, size=size)))
        seen = torch.as_tensor(market.observe(state), dtype=torch.float32)
        spread = _between(*guidance.spread, update / total)
        if isinstance(actor := policy.action_net, MixedActor):
            loss = _mixed_loss(market, guidance, state, actor, seen, spread, generator)
        else:
            outputs = _outputs(policy, seen)
            loss = loss_of(market, guidance, state, outputs, spread * stake, generator) / stake
        optimiser.descend(loss, _PRACTICE_RATE * _rate(update - updates.start, update / total))
        yield


def _continuous_loss(
    market: Market[Any],
    guidance: Guidance,
    state: Any,
    outputs: torch.Tensor,
    deviation: float,
    generator: np.random.Generator,
) -> torch.Tensor:
    """The tries are pairs of opposite deviations from the policy's action."""
    centres = outputs[:, None].expand(-1, max(1, guidance.tries // 2), -1)
    noise = generator.normal(size=centres.shape)
    return _paired_loss(market, guidance, state, centres, noise, deviation)[0]


def _paired_loss(
    market: Market[Any],
    guidance: Guidance,
    state: Any,
    centres: torch.Tensor,
    noise: Floats,
    deviation: float,
) -> tuple[torch.Tensor, Floats]:
    """Pulls each of `centres`, (row, pair, entry), towards the better of two opposite tries.

    Also gives the mean value of each pair.
    """
    (size, pairs, _), space = centres.shape, market.action_space
    tried = np.hstack([centres.detach().numpy() + side * deviation * noise for side in (1, -1)])
    tried = checked_actions(space, tried.reshape(-1, *(space.shape or ())), 2 * size * pairs)
    values = _values(market, guidance, take(state, np.arange(size).repeat(2 * pairs)), tried)
    above, below = np.split(values.reshape(size, -1), 2, axis=1)
    # A scenario with large fines counts for more than a usual one, but cannot drown the others.
    extent = np.sqrt(np.mean((above - below) ** 2, axis=1, keepdims=True))
    gains = (above - below) / (extent + 2 * np.median(extent) + 1e-12)
    pull = torch.as_tensor(gains[..., None] * noise, dtype=centres.dtype)
    beyond = (centres.abs() - 1 - 2 * deviation).clamp(min=0)  # where no try tells anything
    return (beyond.square() - pull * centres).mean(), (above + below) / 2


def _mixed_loss(
    market: Market[Any],
    guidance: Guidance,
    state: Any,
    actor: MixedActor,
    seen: torch.Tensor,
    deviation: float,
    generator: np.random.Generator,
) -> torch.Tensor:
    """Each pair of tries has another combination of whole numbers, and teaches its cost.

    The combinations are drawn without replacement, the cheaper-looking ones the more readily.
    """
    with torch.no_grad():
        costs = actor.costs(actor.sums(seen))
        luck = torch.as_tensor(generator.standard_exponential(costs.shape, np.float32)).log()
        pairs = min(max(1, guidance.tries // 2), costs.shape[1])
        drawn = (costs + deviation * luck).topk(pairs, largest=False).indices
    sums = actor.sums(seen, drawn)
    centres = actor.actions(seen, drawn, sums)
    noise = generator.normal(size=centres.shape)
    noise[..., : len(guidance.whole_numbers)] = 0
    loss, values = _paired_loss(market, guidance, state, centres, noise, deviation)
    rewards = values / np.reshape(market.payoff_scale(state), (-1, 1))
    errors = actor.costs(sums) + torch.as_tensor(rewards, dtype=sums.dtype)
    errors = errors - errors.median(dim=1, keepdim=True).values  # only differences decide
    return loss + torch.nn.functional.smooth_l1_loss(errors, 0 * errors.detach(), beta=deviation)


def _discrete_loss(
    market: Market[Any],
    guidance: Guidance,
    state: Any,
    outputs: torch.Tensor,
    entropy_weight: float,
    generator: np.random.Generator,
) -> torch.Tensor:
    """The tries are drawn from the policy, and each distinct one is valued once."""
    size, tries, space = len(outputs), guidance.tries, market.action_space
    entries = _entries(space, outputs)
    draws = generator.random((len(entries), size, tries, 1))
    ends = (entry.detach().exp().cumsum(dim=1).numpy()[:, None, :-1] for entry in entries)
    tried = np.stack([(draw > end).sum(axis=2) for draw, end in zip(draws, ends, strict=True)], 2)
    first = (tried[:, :, None] == tried[:, None]).all(axis=3).argmax(axis=2)
    rows, columns = np.nonzero(first == np.arange(tries))
    actions = tried[rows, columns].reshape(-1, *(space.shape or ()))
    values = np.zeros((size, tries))
    values[rows, columns] = _values(market, guidance, take(state, rows), actions)
    values = np.take_along_axis(values, first, axis=1)
    gains = torch.as_tensor(values - values.mean(axis=1, keepdims=True), dtype=outputs.dtype)
    expected = (gains * _log_chances(entries, torch.as_tensor(tried))).mean()
    return -expected - entropy_weight * _entropy(entries)


def _values(market: Market[Any], guidance: Guidance, state: Any, actions: Array) -> Floats:
    if guidance.fines is None:
        return market.value(state, actions)
    outcome = market.settle(state, actions)
    return outcome.payoff + (1 - guidance.fine_share) * outcome.details[guidance.fines]


def _outputs(policy: Any, observations: torch.Tensor) -> torch.Tensor:
    """The actor's continuous action before it is clipped, or the logits of a discrete one."""
    features = policy.pi_features_extractor(observations.float())
    return policy.action_net(policy.mlp_extractor.forward_actor(features))


def _entries(space: spaces.Space[Any], logits: torch.Tensor) -> list[torch.Tensor]:
    """For each entry of a discrete action, the log of each choice's probability."""
    if isinstance(space, spaces.MultiBinary):
        logits = torch.stack([torch.zeros_like(logits), logits], dim=2).flatten(1)
    parts = logits.split(choice_counts(space).ravel().tolist(), dim=1)
    return [part.log_softmax(dim=1) for part in parts]


def _log_chances(entries: list[torch.Tensor], actions: torch.Tensor) -> torch.Tensor:
    """(row, try), for `actions` of the shape (row, try, entry)."""
    each = [entry.gather(1, actions[..., index]) for index, entry in enumerate(entries)]
    return torch.stack(each).sum(dim=0)


def _entropy(entries: list[torch.Tensor]) -> torch.Tensor:
    logs = torch.cat(entries, dim=1)
    return -(logs.exp() * logs).sum(dim=1).mean()


def _rate(update: int, done: float) -> float:
    return min(1.0, (update + 1) / _WARM_UP_UPDATES) * (1 - done)


def _between(first: float, last: float, done: float) -> float:
    return float(first ** (1 - done) * last**done)
