"""The layouts that tools write. Here rx is always the site's array, and tx the handset's."""

NUMPY = {3: "sample rx tx", 4: "user sample rx tx", 7: "sample sample rx user tx sample sample"}
MATLAB = NUMPY | {3: "rx tx sample", 4: "rx tx sample user"}

_UP, _DOWN = "sample rx user tx", "user tx sample rx"  # Sionna's receiver, its antennas, transmitter, its antennas


def _ray_traced(link: str, *ends: str) -> tuple[str, ...]:
    """Sionna RT returns (real, imaginary) unless it is asked for complex numbers."""
    return tuple(f"{part}{link} {end}" for part in ("", "part ") for end in ends)


# A name with several layouts takes the first that suits the array.
TOOLS = {
    "sionna": (f"sample {_UP} sample sample", f"sample {_UP} path sample"),
    "sionna-downlink": (f"sample {_DOWN} sample sample", f"sample {_DOWN} path sample"),
    "sionna-cir": (f"sample {_UP} path sample",),
    "sionna-cir-downlink": (f"sample {_DOWN} path sample",),
    "sionna-rt": _ray_traced(_UP, "sample sample", "path sample", "path"),
    "sionna-rt-downlink": _ray_traced(_DOWN, "sample sample", "path sample", "path"),
    "sionna-rt-cir": _ray_traced(_UP, "path sample", "path"),
    "sionna-rt-cir-downlink": _ray_traced(_DOWN, "path sample", "path"),
    "quadriga": ("rx tx sample sample", "rx tx path sample"),
    "quadriga-downlink": ("tx rx sample sample", "tx rx path sample"),
    "quadriga-coeff": ("rx tx path sample",),
    "deepmimo": ("tx rx sample", "tx rx path", "sample tx rx sample", "sample tx rx path"),
    "5g-toolbox": ("sample sample rx tx", "sample path tx rx"),
    "5g-toolbox-downlink": ("sample sample tx rx", "sample path rx tx"),
    "5g-toolbox-path-gains": ("sample path tx rx",),
    "csiread": ("sample sample rx tx", "sample sample rx", "sample sample"),
    "csikit": ("sample sample rx tx", "tx rx sample"),
    "intel-5300": ("tx rx sample", "sample tx rx sample"),
    "atheros": ("rx tx sample", "sample rx tx sample"),
}
CELLS_ARE_SAMPLES = ("deepmimo", "csiread", "csikit", "intel-5300", "atheros")
