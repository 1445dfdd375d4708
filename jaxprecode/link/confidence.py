"""Confidence bounds on an error rate."""


def clopper_pearson(errors: float, trials: float, miss: float = 0.05) -> tuple[float, float]:
    """A lower and an upper bound. Each is wrong with a chance of at most `miss`."""
    from scipy.special import betaincinv  # slow to import, so not at the top

    low = betaincinv(errors, trials - errors + 1, miss) if errors else 0
    high = betaincinv(errors + 1, trials - errors, 1 - miss) if errors < trials else 1
    return float(low), float(high)
