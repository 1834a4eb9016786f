"""ContractPortfolio, its references, and a policy class for it."""
