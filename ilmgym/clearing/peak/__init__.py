"""Whom a distributor interrupts in each peak period, under call budgets (Liao et al. 2011)."""
