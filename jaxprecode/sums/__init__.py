"""Constellation sums: the information and the MMSE matrix of a known channel."""
