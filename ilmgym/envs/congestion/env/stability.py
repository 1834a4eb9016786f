"""VoltageStability and TransientStability: CongestionRelief on the 39-bus system."""

from typing import Any, Literal

from ilmgym.core.market import Recipe
from ilmgym.envs.congestion.case import ReliefParams
from ilmgym.envs.congestion.env.relief import PPO_SETTINGS, CongestionRelief
from ilmgym.params import param

# Here a step costs more than learning from it, so each is used for more updates.
_THRIFTY = PPO_SETTINGS | {"batch_size": 256, "n_epochs": 6}
# The cheapest mix of customers lies far along the limit, and takes many long updates to reach.
_VOLTAGE_SETTINGS = _THRIFTY | {
    "n_steps": 4,
    "clip_range": 0.5,
    "learning_rate": 1e-3,
    "least_log_std": -5.1,
}
# Redispatch starts beyond a dead band, which only wide exploration crosses.
_TRANSIENT_SETTINGS = _THRIFTY | {
    "policy_kwargs": {"log_std_init": -1.2},
    "final_log_std": -2.5,
    "least_log_std": -4.4,
    "learning_rate": 2e-3,
    "reward_scale": 10.0,
    "max_grad_norm": 5.0,
}


def _with_default(name: str, default: Any, **bounds: Any) -> Any:
    return param(default, ReliefParams.model_fields[name].description or "", **bounds)


class VoltageParams(ReliefParams):
    network: Any = _with_default("network", "ne39_wu")
    checks: tuple[str, ...] = _with_default("checks", ("vsm",), min_length=1)
    required_vsm_percent: float = param(8.0, "The least margin, as a share of the load", "%", gt=0)
    vsm_direction: Any = param("proportional", "How load grows. Wu's `closest` is slower")


class TransientParams(ReliefParams):
    network: Any = _with_default("network", "ne39_wu")
    checks: tuple[str, ...] = _with_default("checks", ("cct",), min_length=1)
    mode: Literal["preventive"] = param("preventive", "A fault leaves no time to correct")
    required_cct_s: float = param(0.16, "The least critical clearing time", "s", gt=0, le=1)


class VoltageStability(CongestionRelief):
    r"""An operator keeps a margin to voltage collapse, by curtailment and redispatch.

    ## Description

    CongestionRelief with the `vsm` check, as in Wu (2008), chapter 6. On the New England 39-bus
    system, the load must be able to grow by `required_vsm_percent` (8) before the voltage
    collapses, intact and after each of the five outages of Table 6.4. Every step runs the
    continuation, with all loads growing in proportion. `vsm_direction="closest"` gives the thesis's
    closest bifurcation, which differs by at most 0.3 points at its load and takes several times as
    long. The load is 92 to 100 % of the thesis's, where the requirement binds and can be met.
    `checks="thermal,vsm"` adds the ratings and the two outages that break them.

    ## Action

    The share of its curtailable load, a quarter, that each of 11 customers cuts; 0 or less cuts
    nothing. Then moves of generators 32 and 33, none from -0.2 to 0.2, which generator 31 balances.

    ## Observation

    How far each margin that can bind falls short before the action; the load level; the redispatch
    price; each customer's load and type, against the usual.

    ## Reward

    The payoff is minus the cost of curtailment and redispatch, less `fine` times the share by which
    each margin falls short. The reward is the payoff in hundredths of `fine`.

    ## Episode

    A day of 24 independent decisions. With `mode="both"`, two decisions in sequence.

    ## Benchmarks

    `optimal` is the thesis's iterated quadratic programme, a local optimum. `idle` does nothing.
    """

    Params = VoltageParams
    recipe = Recipe(
        steps=370_000, n_envs=128, settings=_VOLTAGE_SETTINGS, episodes=40, fit_steps=60_000
    )


class TransientStability(CongestionRelief):
    r"""An operator keeps the machines in step after a fault, by curtailment and redispatch.

    ## Description

    CongestionRelief with the `cct` check, as in Wu (2008), chapter 7. On the New England 39-bus
    system, a fault at bus 16 that is cleared by opening 16-17 must have a critical clearing time of
    at least `required_cct_s`. Every step simulates the swing equations. Control is preventive only.
    As in the thesis, the requirement (0.16 s) is about 0.012 s above the time at full load. The
    load is 94 to 100 % of that.

    ## Action

    The share of its curtailable load, a fifth, that each of 15 customers cuts; 0 or less cuts
    nothing. Then moves of generators 32 and 37, none from -0.2 to 0.2, which generator 30 balances.

    ## Observation

    How far the clearing time falls short before the action; the load level; the redispatch price;
    each customer's load and type, against the usual.

    ## Reward

    The payoff is minus the cost of curtailment and redispatch, less `fine` times the share by which
    the clearing time falls short. The reward is the payoff in hundredths of `fine`.

    ## Episode

    A day of 24 independent decisions.

    ## Benchmarks

    `optimal` is the thesis's iterated quadratic programme, a local optimum. `idle` does nothing.
    """

    Params = TransientParams
    recipe = Recipe(
        steps=480_000, n_envs=128, settings=_TRANSIENT_SETTINGS, episodes=30, fit_steps=80_000
    )
