"""Constellations, channels and the problem: what is given."""
