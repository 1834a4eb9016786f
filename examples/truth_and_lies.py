"""One learner, two payment rules: it learns the truth under one and learns to lie under the other.

Run it as `python examples/truth_and_lies.py [STEPS]`.
"""

import argparse

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

import ilmgym

CONTRACTS = ["none", "0.5", "0.6", "0.7", "0.8", "0.9"]


def learn(rule: str, steps: int) -> PPO:
    envs = ilmgym.vec_env("ContractChoice", n_envs=256, rule=rule)
    settings = {"n_steps": 8, "batch_size": 512, "n_epochs": 5, "gamma": 0.0, "ent_coef": 0.003}
    model = PPO("MlpPolicy", envs, learning_rate=lambda left: 5e-3 * left, seed=0, **settings)
    model.set_logger(Logger(None, []))  # or SB3 leaves an empty log folder behind
    return model.learn(steps)


def show_choices(rule: str, model: PPO) -> None:
    """Print how often each true type signs each contract."""
    envs = gym.make_vec("ilmgym/ContractChoice-v0", num_envs=5000, rule=rule)
    observations, _ = envs.reset(seed=1)
    signed, _ = model.predict(observations, deterministic=True)
    *_, info = envs.step(signed)
    truth = info["truthful_action"]

    print(f"\nrule={rule}: truthful in {np.mean(signed == truth):.0%} of cases")
    print(f"It earns {info['payoff'].mean():.2f} $/h.")
    print("truth \\ signed", *(f"{name:>5}" for name in CONTRACTS))
    for action, name in enumerate(CONTRACTS):
        counts = np.bincount(signed[truth == action], minlength=len(CONTRACTS))
        print(f"{name:>14}", *(f"{share:>5.0%}" for share in counts / counts.sum()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", type=int, nargs="?", default=40_000, help="for each rule")
    steps = parser.parse_args().steps
    torch.set_num_threads(1)
    for rule in ("incentive_compatible", "published"):
        show_choices(rule, learn(rule, steps))
