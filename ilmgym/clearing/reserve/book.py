"""The former path of these names of `ilmgym.envs.reserve`."""

from ilmgym.envs.reserve.book import (
    PRODUCTS,
    Book,
    Offers,
    read_offers,
    read_requirements,
    wu_offers,
)

__all__ = ["PRODUCTS", "Book", "Offers", "read_offers", "read_requirements", "wu_offers"]
