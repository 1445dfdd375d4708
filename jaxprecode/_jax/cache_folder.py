"""The folder of traced and compiled programs, and its upkeep."""

import contextlib
import os
import warnings
from pathlib import Path

import platformdirs

MOST_BYTES = 2**28  # of our programs, and as many of JAX's


def cache_folder() -> Path | None:
    """The user's own cache, or None where it cannot be written, or others could write to it."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = platformdirs.user_cache_path("jaxprecode", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(folder.stat()):
            return folder if os.access(folder, os.W_OK) else None
        warnings.warn(f"{folder} is not used as a cache, as another user owns it or may write to it", stacklevel=3)
    return None


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can have written a file. Windows has no such owners, and a private home folder."""
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def trim(folder: Path, most: int = MOST_BYTES) -> None:
    """Remove our programs that were used longest ago, until the rest fit. Unfinished studies stay."""
    with contextlib.suppress(OSError):  # another run may be trimming too
        entries = [(path.stat(), path) for path in folder.glob("*.program")]
        for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            most -= status.st_size
            if most < 0:
                path.unlink(missing_ok=True)
