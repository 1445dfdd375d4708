"""Whole results, each with the figures to judge it by, as data and as text."""
