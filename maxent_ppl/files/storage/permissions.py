"""Give a file the permissions of the file that it replaces."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"


def inherit_permissions(descriptor: int, earlier: Path) -> None:
    """Copy the owner, group, access list and mode where allowed, without widening access."""
    if os.name != "posix":
        return
    status = earlier.stat()
    mode = stat.S_IMODE(status.st_mode)
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    if os.fstat(descriptor).st_gid != status.st_gid:
        # The new group may have no more rights than others had.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    elif hasattr(os, "setxattr"):
        with suppress(OSError):  # the folder's default list
            os.removexattr(descriptor, _ACCESS_LIST)
        with suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(earlier, _ACCESS_LIST))
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, mode)
