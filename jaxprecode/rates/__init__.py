"""Constellation sums, the fixed point, and the asymptotic and exact rates."""
