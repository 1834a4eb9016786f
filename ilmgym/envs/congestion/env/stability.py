"""VoltageStability and TransientStability: CongestionRelief on the 39-bus system."""

import warnings
from typing import Any, ClassVar, Literal

from ilmgym.core.market import Guidance, Recipe
from ilmgym.envs.congestion.case import ReliefParams
from ilmgym.envs.congestion.env.relief import PPO_SETTINGS, CongestionRelief
from ilmgym.params import param
from ilmgym.physics.checks.cct import UNDAMPED, damping_param, horizon_param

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
    required_cct_s: float = param(0.18, "The least critical clearing time", "s", gt=0, le=1)
    damping_per_s: float = damping_param()
    horizon_s: float = horizon_param()


class UndampedParams(TransientParams):
    required_cct_s: float = param(0.16, "The least critical clearing time", "s", gt=0, le=1)
    damping_per_s: float = damping_param(UNDAMPED["damping_per_s"])
    horizon_s: float = horizon_param(UNDAMPED["horizon_s"])
    calibrate: bool = _with_default("calibrate", False)


class VoltageStability(CongestionRelief):
    r"""An operator keeps a margin to voltage collapse, by curtailment and redispatch.

    ## Description

    This is CongestionRelief with the `vsm` check, as in Wu (2008), chapter 6. On the New England
    39-bus system, the load must be able to grow by `required_vsm_percent` (8) before the voltage
    collapses, both in the intact network and after each of five outages. All loads grow in
    proportion. Wu measures to the closest point of collapse instead (`vsm_direction="closest"`),
    which is slower. The load is 92 to 100 % of Wu's, where the requirement binds and can be met.
    `checks="thermal,vsm"` adds the ratings and the two outages that break them.

    ## Action

    Each of 11 customers cuts a share of its curtailable load, which is a quarter of its load; 0 or
    less cuts nothing. The last two entries move generators 32 and 33, with no move from -0.2 to
    0.2. Generator 31 balances them.

    ## Observation

    The agent sees how far each margin that can bind falls short before the action, the load level,
    the redispatch price, and each customer's load and type relative to their usual values.

    ## Reward

    The payoff is minus the cost of curtailment and redispatch, less the penalty `fine` times the
    share by which each margin falls short. The reward is the payoff in hundredths of `fine`.

    ## Episode

    An episode is a day of 24 independent decisions, or two in sequence with `mode="both"`.

    ## Benchmarks

    `optimal` is Wu's iterated quadratic programme, a local optimum. `engineer` solves only its
    first programme, whose tangent errs on the safe side. `idle` does nothing.
    """

    Params = VoltageParams
    engineers_margin = 0.0  # the tangent of this margin errs on the safe side
    recipe = Recipe(
        steps=370_000,
        n_envs=128,
        settings=_VOLTAGE_SETTINGS,
        episodes=40,
        fit_steps=60_000,
        guided=Guidance(lessons=6000, updates=3000),
    )


class TransientStability(CongestionRelief):
    r"""An operator keeps the machines in step after a fault, by curtailment and redispatch.

    ## Description

    This is CongestionRelief with the `cct` check, after Wu (2008), chapter 7. On the New England
    39-bus system, a short circuit at bus 16 is cleared by opening line 16-17. The generators must
    stay in synchronism if that takes `required_cct_s` (0.18 s). Every step simulates their damped
    swings, until one loses synchronism or too little energy is left for that. A fault leaves no
    time to correct, so the operator acts beforehand. The load is 94 to 100 % of Wu's. With no
    action the critical clearing time is 0.162 s at full load, and it meets the requirement only at
    low load.

    ## Action

    Each of 15 customers cuts a share of its curtailable load, which is a fifth of its load; 0 or
    less cuts nothing. The last two entries move generators 32 and 37, with no move from -0.2 to
    0.2. Generator 30 balances them.

    ## Observation

    The agent sees how far the clearing time falls short before the action, the load level, the
    redispatch price, and each customer's load and type relative to their usual values.

    ## Reward

    The payoff is minus the cost of curtailment and redispatch, less the penalty `fine` times the
    share by which the clearing time falls short. The reward is the payoff in hundredths of `fine`.

    ## Episode

    An episode is a day of 24 independent decisions.

    ## Benchmarks

    `optimal` is Wu's iterated quadratic programme, a local optimum. `engineer` solves only its
    first programme, with a safety margin. `idle` does nothing.
    """

    Params: ClassVar[type[ReliefParams]] = TransientParams
    engineers_margin = 0.35
    recipe = Recipe(
        steps=480_000,
        n_envs=128,
        settings=_TRANSIENT_SETTINGS,
        episodes=30,
        fit_steps=80_000,
        guided=Guidance(lessons=1200),
    )


class TransientStabilityV0(TransientStability):
    r"""The first version of TransientStability, whose secure decisions can lose synchronism.

    ## Description

    The machines are undamped, and are followed for only 1.5 s after the fault begins. Nearly every
    decision that this calls secure loses synchronism a little later, and its optimum pays only to
    delay that. It is kept so that old results can be repeated. Use TransientStability-v1 instead.
    The required clearing time is 0.16 s.

    ## Action

    The action is that of TransientStability-v1: 15 curtailments and two generators' moves.

    ## Observation

    The observation is that of TransientStability-v1, with the undamped clearing time.

    ## Reward

    The reward is that of TransientStability-v1, with the undamped clearing time.

    ## Episode

    An episode is a day of 24 independent decisions.

    ## Benchmarks

    `optimal` is Wu's iterated quadratic programme, a local optimum. `engineer` solves only its
    first programme, with a safety margin. `idle` does nothing.
    """

    Params = UndampedParams

    def __init__(self, params: ReliefParams) -> None:
        super().__init__(params)
        check = self.security.checks.get("cct")
        if check and not check.params.damping_per_s:
            warnings.warn(
                "TransientStability-v0 follows undamped machines for a fixed time, and most "
                "decisions that it calls secure lose synchronism later; use TransientStability-v1",
                stacklevel=2,
            )
