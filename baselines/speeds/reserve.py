"""The rational buyer's kernel against the same problem through cvxpy and HiGHS."""

import numpy as np
from speeds.timing import Row, seconds_per_call

from ilmgym.arrays import Floats
from ilmgym.envs.reserve.case import read_requirements, wu_offers
from ilmgym.envs.reserve.kernel.prices import attainable_mw
from ilmgym.envs.reserve.model import Book, Offers
from ilmgym.envs.reserve.solve import clear_reserve, solve_milp


def measure() -> list[Row]:
    large = _random_market(suppliers=5000)
    (seconds,) = seconds_per_call(lambda: clear_reserve(*large), rounds=1)
    return [
        _against_milp("Wu's 18 offers", wu_offers(with_load=True), read_requirements(), rounds=5),
        _against_milp("80 offers", *_random_market(suppliers=20), rounds=1),
        Row("Rational buyer, 20,000 offers", seconds),
    ]


def _against_milp(name: str, book: Book, requirement_mw: Floats, rounds: int) -> Row:
    """Ours is the whole public call, with sorting and awards. The MILP only finds the prices."""
    merged, _ = book.merged()
    needed_mw = attainable_mw(merged.offers, merged.capacity_mw, requirement_mw)
    ours, theirs = seconds_per_call(
        lambda: clear_reserve(book, requirement_mw),
        lambda: solve_milp(merged, needed_mw),
        rounds=rounds,
    )
    return Row(f"Rational buyer, {name}", ours, "cvxpy and HiGHS", theirs, target=50)


def _random_market(suppliers: int) -> tuple[Book, Floats]:
    """Every supplier offers every product, and 60 % of all capacity is required."""
    rng = np.random.default_rng(0)
    supplier, product = np.divmod(np.arange(4 * suppliers), 4)
    price = rng.uniform(5, 50, len(product)) * (1.3 - 0.1 * product)
    offers = Offers(supplier, product, rng.uniform(20, 100, len(product)), price)
    book = Book(tuple(map(str, range(suppliers))), rng.uniform(50, 150, suppliers), offers)
    return book, suppliers * np.array([20.0, 15.0, 15.0, 10.0])
