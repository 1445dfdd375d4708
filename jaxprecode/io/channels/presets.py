"""The layouts that tools write. Here rx is always the site's array, and tx the handset's."""

NUMPY = {3: "sample rx tx", 4: "user sample rx tx", 7: "sample sample rx user tx sample sample"}
MATLAB = NUMPY | {3: "rx tx sample", 4: "rx tx sample user"}

_UP, _DOWN = "site rx user tx", "user tx site rx"  # Sionna's receiver, its antennas, transmitter, its antennas


def _ray_traced(link: str, *ends: str) -> tuple[str, ...]:
    """Sionna RT returns (real, imaginary) unless it is asked for complex numbers."""
    return tuple(f"{part}{link} {end}" for part in ("", "part ") for end in ends)


# A name with several layouts takes the first that suits the array.
TOOLS = {
    "sionna": (f"slot {_UP} sample carrier", f"slot {_UP} path sample", f"slot {_UP} sample path"),
    "sionna-downlink": (f"slot {_DOWN} sample carrier", f"slot {_DOWN} path sample", f"slot {_DOWN} sample path"),
    "sionna-cir": (f"slot {_UP} path sample",),
    "sionna-cir-downlink": (f"slot {_DOWN} path sample",),
    "sionna-rt": _ray_traced(_UP, "slot carrier", "path slot", "slot path", "path"),
    "sionna-rt-downlink": _ray_traced(_DOWN, "slot carrier", "path slot", "slot path", "path"),
    "sionna-rt-cir": _ray_traced(_UP, "path slot", "path"),
    "sionna-rt-cir-downlink": _ray_traced(_DOWN, "path slot", "path"),
    "quadriga": ("rx tx carrier slot", "rx tx path slot"),
    "quadriga-downlink": ("tx rx carrier slot", "tx rx path slot"),
    "quadriga-coeff": ("rx tx path slot",),
    "deepmimo": ("tx rx sample", "tx rx path", "sample tx rx sample", "sample tx rx path"),
    "5g-toolbox": ("carrier slot rx tx", "slot path tx rx"),
    "5g-toolbox-downlink": ("carrier slot tx rx", "slot path rx tx"),
    "5g-toolbox-path-gains": ("slot path tx rx",),
    "csiread": ("sample sample rx tx", "sample sample rx", "sample sample"),
    "csikit": ("sample sample rx tx", "tx rx sample"),
    "argos": ("sample user sample rx sample",),
    "intel-5300": ("tx rx sample", "sample tx rx sample"),
    "atheros": ("rx tx sample", "sample rx tx sample"),
}
CELLS_ARE_SAMPLES = ("deepmimo", "csiread", "csikit", "intel-5300", "atheros")
WRITTEN_BY_MATLAB = ("quadriga", "5g-toolbox", "intel-5300", "atheros")  # which drops a last axis of length one
