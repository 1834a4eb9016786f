"""Evaluation, training, sweeps, single clearings and reports."""
