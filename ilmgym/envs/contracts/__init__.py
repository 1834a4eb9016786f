"""Contracts for interruptible load, as the customer and as the operator sees them."""

from ilmgym.exports import lazily

__all__ = ["ContractChoice", "ContractDesign"]
__getattr__ = lazily(__name__, {"env.choice": ["ContractChoice"], "env.design": ["ContractDesign"]})
