"""The former path of these names of `ilmgym.envs.reserve`."""

from ilmgym.envs.reserve.case import read_offers, read_requirements, wu_offers
from ilmgym.envs.reserve.model import PRODUCTS, Book, Offers

__all__ = ["PRODUCTS", "Book", "Offers", "read_offers", "read_requirements", "wu_offers"]
