"""Receivers that decode bit by bit: the rate of each, beside its detector."""
