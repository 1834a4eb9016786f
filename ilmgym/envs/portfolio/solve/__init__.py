"""The references of a portfolio: exact where it is small, and otherwise a policy and a bound."""
