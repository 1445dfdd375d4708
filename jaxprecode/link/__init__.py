"""The coded link: LDPC codes, detectors and the simulation of frames."""
