import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ilmgym.core.chance import Chance, episode_keys, seed_keys


def test_the_hash_is_splitmix64():
    # The generator's published first outputs from the state 1234567.
    outputs = episode_keys(np.array([1234567], np.uint64), np.arange(3))
    assert outputs.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_numbers_follow_their_distributions():
    chance = Chance.of_seed(0, 20_000)
    assert stats.kstest(chance.uniform(2.0, 5.0), stats.uniform(2, 3).cdf).pvalue > 0.01
    assert stats.kstest(chance.normal(), stats.norm.cdf).pvalue > 0.01
    assert stats.chisquare(np.bincount(chance.integers(7), minlength=7)).pvalue > 0.01
    shares = np.bincount(chance.choice([1.0, 0.0, 3.0])) / chance.size
    assert shares[1] == 0
    assert abs(shares[2] - 0.75) < 0.01


def test_draws_steps_and_seeds_are_uncorrelated():
    keys = episode_keys(seed_keys(range(20_000)), 0)
    first, second = (Chance(keys, np.full(len(keys), step)) for step in (0, 1))
    one = first.random()
    columns = [one, np.roll(one, 1), first.random(), second.random(), first.daily.random()]
    assert np.abs(np.corrcoef(columns) - np.eye(5)).max() < 0.03


def test_daily_luck_lasts_for_the_episode():
    keys = episode_keys(seed_keys([3]), np.array([0, 0, 1]))
    daily = Chance(keys, np.array([0, 5, 0])).daily.random()
    assert daily[0] == daily[1] != daily[2]


@given(st.integers(0, 2**70), st.integers(1, 40))
def test_a_row_does_not_depend_on_the_batch(seed, size):
    few, many = Chance.of_seed(seed, size), Chance.of_seed(seed, 41)
    for shape in ((), 3, (2, 2)):
        assert np.array_equal(few.random(shape), many.random(shape)[:size])
