"""The coordinator image's entry point. Started as root, it first becomes the owner of the results folder.

A Compose file cannot know who cloned the project, and that user must be able to read and remove the results.
"""

import os
import signal
import sys
from pathlib import Path

from dnspe_coordinator.__main__ import main

IMAGE_USER = 10001


def become_owner(folder: Path) -> None:
    owner = folder.stat()
    user, group = owner.st_uid, owner.st_gid
    if user == 0:  # Docker made the folder, or maps its user to root. Nobody is known, so allow everybody.
        folder.chmod(0o777)
        os.umask(0)
        user = group = IMAGE_USER
    os.setgroups([IMAGE_USER])  # For the token, which the nodes read through this group.
    os.setgid(group)
    os.setuid(user)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(130))  # As process 1 it would ignore the signal.
    if os.getuid() == 0:
        become_owner(Path("results"))
    main()
