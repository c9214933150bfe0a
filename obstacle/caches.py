"""A place for compiled code, where neither the installation nor the home can be written."""

from __future__ import annotations

import os
import stat
import tempfile
from pathlib import Path


def private_folder() -> Path:
    """This user's own among the temporary folders. Code from anyone else's must never run."""
    folder = Path(tempfile.gettempdir(), f"fbhf-obstacle-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o77 or not stat.S_ISDIR(status.st_mode):
        raise PermissionError(f"others have access to {folder}")
    return folder
