"""The largest inputs that are accepted. Each is checked before anything of that size is allocated."""

from jaxprecode.errors import InputError

USERS = 256
RX_ANTENNAS = 2048
TX_ANTENNAS = 256
CONSTELLATION_POINTS = 1024
GROUP_ALPHABET = 2**16  # vectors in one constellation sum of the asymptotic rate
JOINT_ALPHABET = 2**16  # vectors of all users together, in the exact rate
ADAPTED_ANTENNAS = 512  # users × the most transmit antennas, in `adapt`
BOUNDED_STREAMS = 1024  # of all users together, in the bounds on the true rate
MULTISTAGE_STREAMS = 128  # of all users together, in expectation propagation
RESOURCE_BLOCKS = 275
PARTICLES = 2**14
DRAWS = 2**26
NOISE_NODES = 2**22
CODE_LENGTH = 2**18
PARITY_ENTRIES = 2**29  # rows × columns of a code that needs a dense encoder
STARTS = 1024
STEPS = 100_000
SWEEP_POINTS = 1000
TEXT_BYTES = 2**26
ARRAY_BYTES = 2**30  # one array from a file, or the statistics of all users


def require_at_most(count: int, limit: int, what: str, advice: str = "") -> None:
    """Raise a `ValueError` that gives the count and its limit."""
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else f"about 1e{len(str(count)) - 1}"
        raise InputError(f"{shown} {what}: the limit is {limit:,}" + (f". {advice}" if advice else ""))
