"""From bytes to arrays: NumPy, MATLAB, HDF5 and text."""
