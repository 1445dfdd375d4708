"""Whole experiments: gradient verification, SNR sweeps, rate regions and error-rate curves."""
