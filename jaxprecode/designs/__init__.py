"""Optimisers, refinement on the exact rate, and the baselines."""
