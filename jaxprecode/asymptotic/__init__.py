"""The large-system equations: their fixed point, the asymptotic rate and its gradient."""
