"""The true ergodic rate of joint decoding, by Monte Carlo."""
