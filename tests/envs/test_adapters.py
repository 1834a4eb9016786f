import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv
from toy_markets import Darts, Voucher

import ilmgym
from ilmgym.core.single import MarketEnv
from ilmgym.core.vector import MarketVectorEnv
from ilmgym.plugins import builtin

ID = "ilmgym/ReserveBidding-v0"


def assert_same_info(ours, theirs):
    assert ours.keys() == theirs.keys()
    for name, value in ours.items():
        if isinstance(value, dict):
            assert_same_info(value, theirs[name])
        else:
            np.testing.assert_allclose(np.stack(value), np.stack(theirs[name]), rtol=1e-12)


@pytest.mark.parametrize("market", ["ReserveBidding", Voucher])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_native_vector_equals_gymnasiums_own_loop(market, mode):
    native = MarketVectorEnv(market, 3, regret=True, autoreset_mode=mode)
    looped = SyncVectorEnv([lambda: MarketEnv(market, regret=True)] * 3, autoreset_mode=mode)
    np.testing.assert_array_equal(native.reset(seed=7)[0], looped.reset(seed=7)[0])
    native.action_space.seed(0)
    for _ in range(55):
        assert native.optimal_action() in native.action_space
        actions = native.action_space.sample()
        *ours, our_info = native.step(actions)
        *theirs, their_info = looped.step(actions)
        for mine, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(mine, other, rtol=1e-12)
        assert_same_info(our_info, their_info)


@pytest.mark.parametrize("market", ["ReserveBidding", Voucher])
def test_the_sb3_adapter_equals_sb3s_own_loop(market):
    native, looped = ilmgym.vec_env(market, 3, seed=7), DummyVecEnv([lambda: MarketEnv(market)] * 3)
    looped.seed(7)
    np.testing.assert_array_equal(native.reset(), looped.reset())
    for _ in range(50):
        actions = np.array(native.env_method("optimal_action"))
        *ours, our_infos = native.step(actions)
        *theirs, their_infos = looped.step(actions)
        for mine, other in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(mine, other)
        for mine, other in zip(our_infos, their_infos, strict=True):
            for name, value in other.items():
                np.testing.assert_array_equal(mine.get(name, False), value)


def test_drawing_ahead_changes_no_trajectory():
    envs, env = gym.make_vec(ID, num_envs=700), gym.make(ID)
    assert isinstance(envs.unwrapped, MarketVectorEnv)
    envs.reset(seed=0)
    env.reset(seed=699)
    for _ in range(24):
        observations, rewards, *_ = envs.step(np.zeros((700, 1)))
        observation, reward, *_ = env.step(np.zeros(1, np.float32))
        np.testing.assert_array_equal(observations[-1], observation)
        assert rewards[-1] == pytest.approx(reward, rel=1e-12)


@pytest.mark.parametrize(
    ("market", "action", "ending"),
    [("ReserveBidding", [0.0], (False, True)), (Voucher, 0, (True, False))],
)
def test_a_day_is_truncated_and_a_problem_terminates(market, action, ending):
    env = MarketEnv(market)
    env.reset()
    endings = [env.step(action)[2:4] for _ in range(env.market.horizon)]
    assert endings == [(False, False)] * (len(endings) - 1) + [ending]
    with pytest.raises(ilmgym.InputError, match="reset"):
        env.step(action)


@pytest.mark.parametrize(
    ("market", "action", "cause"),
    [
        ("ReserveBidding", [np.nan], "NaN"),
        ("ReserveBidding", [np.inf], "infinity"),
        ("ReserveBidding", [0.0, 0.0], "shape"),
        ("ReserveBidding", "much", "numbers"),
        (Voucher, 2, "holds 2"),
        (Voucher, -1, "holds -1"),
        (Voucher, 0.5, "holds 0.5"),
        (Voucher, np.nan, "holds nan"),
    ],
)
def test_a_meaningless_action_is_an_error(market, action, cause):
    env = MarketEnv(market)
    env.reset()
    with pytest.raises(ilmgym.InputError, match=cause):
        env.step(action)


def test_an_action_beyond_the_box_is_clipped():
    env = MarketEnv("ReserveBidding")
    env.reset()
    assert env.step([7.0])[4]["offer_mw"] == 250


def test_unseeded_environments_differ():
    assert not np.array_equal(gym.make(ID).reset()[0], gym.make(ID).reset()[0])


def test_none_among_the_seeds_keeps_that_rows_stream():
    native = MarketVectorEnv(Darts, 3)
    looped = SyncVectorEnv([lambda: MarketEnv(Darts)] * 3)
    for seed in (5, [None, 9, None], None, [1, None, None]):
        np.testing.assert_array_equal(native.reset(seed=seed)[0], looped.reset(seed=seed)[0])


@pytest.mark.parametrize("make", [MarketEnv, lambda market: MarketVectorEnv(market, 3)])
def test_np_random_seed_replays_an_unseeded_episode(make):
    env = make(Darts)
    first = env.reset()[0]
    np.testing.assert_array_equal(make(Darts).reset(seed=env.np_random_seed)[0], first)


@pytest.mark.usefixtures("toy_markets")
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("limit", [2, 3, 7])
def test_a_step_limit_acts_as_gymnasiums_wrapper(mode, limit):
    name = "ilmgym/Voucher-v0"
    native = gym.make_vec(name, 2, max_episode_steps=limit, autoreset_mode=mode)
    looped = SyncVectorEnv([lambda: gym.make(name, limit)] * 2, autoreset_mode=mode)
    np.testing.assert_array_equal(native.reset(seed=0)[0], looped.reset(seed=0)[0])
    for _ in range(9):
        ours, theirs = (envs.step(np.array([0, 1]))[:4] for envs in (native, looped))
        for mine, other in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(mine, other)


def test_a_reset_mask_of_no_rows_changes_nothing():
    envs, twin = MarketVectorEnv(Darts, 2), MarketVectorEnv(Darts, 2)
    twin.reset(seed=0)
    first = envs.reset(seed=0)[0]
    np.testing.assert_array_equal(envs.reset(options={"reset_mask": np.zeros(2, bool)})[0], first)
    np.testing.assert_array_equal(*(each.step(np.zeros((2, 1)))[0] for each in (envs, twin)))


@pytest.mark.usefixtures("toy_markets")
def test_the_sb3_adapter_honours_indices_or_refuses():
    envs = ilmgym.vec_env("Darts", 3, seed=0, render_mode="rgb_array")
    first = envs.reset()
    for refused in (
        lambda: envs.env_method("reset", indices=[0]),
        lambda: envs.set_attr("x", 1, 2),
    ):
        with pytest.raises(ilmgym.InputError, match="every row"):
            refused()
    assert not envs.has_attr("x")
    np.testing.assert_array_equal(envs.env_method("optimal_action", indices=[2, 0]), first[[2, 0]])
    np.testing.assert_array_equal(envs.env_method("render", indices=1), envs.get_images()[1:2])
    assert [spec.id for spec in envs.get_attr("spec", [0, 1])] == ["ilmgym/Darts-v0"] * 2
    assert envs.env_method("close") == [None] * 3


def test_an_oversized_batch_is_refused():
    with pytest.raises(ilmgym.InputError, match="over the limit"):
        gym.make_vec(ID, num_envs=10**8)
    with pytest.raises(ilmgym.InputError, match=r"1,000,000 environments: .* observed numbers"):
        gym.make_vec("ilmgym/ContractPortfolio-v0", num_envs=10**6)


def test_the_import_registers_everything_and_loads_nothing_heavy():
    code = (
        "import sys, gymnasium, ilmgym\n"
        "print(sum(name.startswith('ilmgym/') for name in gymnasium.registry))\n"
        "print(list({'torch', 'pandapower', 'cvxpy', 'casadi', 'numba'} & sys.modules.keys()))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed == f"{len(builtin.ilmgym_markets())}\n[]\n"
