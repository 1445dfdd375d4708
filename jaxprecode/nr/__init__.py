"""The 5G NR standard: codebook, MCS tables and LDPC codes."""
