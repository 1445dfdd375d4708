"""Finite-alphabet precoders for the multiuser MIMO uplink."""
