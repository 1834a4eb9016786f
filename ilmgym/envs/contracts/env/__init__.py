"""ContractChoice and ContractDesign."""
