"""A network that designs in microseconds, trained on the true rate."""
