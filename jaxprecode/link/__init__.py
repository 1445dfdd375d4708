"""The coded link: LDPC codes, their decoder and the simulation of frames."""
