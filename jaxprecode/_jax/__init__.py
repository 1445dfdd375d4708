"""What the package needs of JAX beyond its public functions."""

import time

# When the package began to load. A reload keeps it, as other modules may be older.
IMPORTED_AT: float = globals().get("IMPORTED_AT", time.time())
