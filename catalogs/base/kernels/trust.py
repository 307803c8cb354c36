"""Which places may hold compiled code. Loading a kernel runs it, so no other user may have been able to write it.

A file or a folder is *private* if only its owner can change it, and that is this user, root, or the owner of the
program's own code. The last two could change what the program does in any case.
"""

import functools
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from catalogs.base.cache import PRIVATE_MODE, lasting_roots, make_root, say_once, temporary_root

_ACCESS_LIST = "system.posix_acl_access"


def kernel_roots() -> Iterator[Path]:
    """The caches in which to look for compiled code, as far as the first that takes new code.

    A user who has no home folder gets a corner of a cache that is shared.
    """
    yield from lasting_roots()
    if sys.platform != "win32":
        yield lasting_roots()[0] / f"user-{os.geteuid()}"
    with suppress(OSError):
        yield temporary_root()


@functools.cache
def _program_owner() -> int:
    return Path(__file__).stat().st_uid


@functools.cache
def _is_personal_group(user: int, group: int) -> bool:
    """Many systems give each user a group of the same name, and let it write. Containers put any user in group 0."""
    import grp
    import pwd

    try:
        account, entry = pwd.getpwuid(user), grp.getgrgid(group)
    except KeyError:
        return False
    return 0 != group == account.pw_gid and {entry.gr_name, *entry.gr_mem} == {account.pw_name}


def _has_access_list(place: Path | int) -> bool:
    """If so, the group's permissions are those of the users in that list too."""
    try:
        return hasattr(os, "listxattr") and _ACCESS_LIST in os.listxattr(place)
    except OSError:
        return False


def is_private(place: Path | int, *, or_sticky: bool = False) -> bool:
    """Whether a path or a descriptor is private. In a sticky folder, such as /tmp, others can move only their own."""
    status = os.stat(place)  # noqa: PTH116
    if sys.platform == "win32":  # which has no such modes, and keeps others out of a user's own folders
        own = (Path.home(), lasting_roots()[-1])
        return any(Path(str(place)).resolve().is_relative_to(folder.resolve()) for folder in own)
    if status.st_uid not in (os.geteuid(), 0, _program_owner()):
        return False
    if or_sticky and status.st_mode & stat.S_ISVTX:
        return True
    if status.st_mode & stat.S_IWOTH:
        return False
    if status.st_mode & stat.S_IWGRP:
        return _is_personal_group(status.st_uid, status.st_gid) and not _has_access_list(place)
    return True


def _way(root: Path, inside: Path) -> list[Path]:
    """The folders from a cache down to one inside it."""
    return [root / folder for folder in (*reversed(inside.parents), inside)]


def read_private(root: Path, name: Path) -> bytes | None:
    """A file in a cache; None if it is not there. One that others could have written is passed over, with a notice."""
    with suppress(OSError), ExitStack() as opened:
        path = root / name
        file: Path | int = path
        places: list[Path | int] = [path]
        if sys.platform != "win32":
            # What is judged is what is read, even if somebody swaps a folder above the cache meanwhile.
            opened.callback(os.close, folder := os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY))
            file = os.open(path.name, os.O_RDONLY | os.O_NONBLOCK, dir_fd=folder)
            opened.callback(os.close, file)
            places = [*_way(root, name.parent), folder, file]
        if all(map(is_private, places)):
            with open(file, "rb", closefd=isinstance(file, Path)) as stream:
                return stream.read()
        say_not_private(root / name.parts[0])
    return None


def say_not_private(folder: Path) -> None:
    say_once(
        f"Other users could have changed the code in {folder}, so it is not used, and yours is kept apart. "
        "Deleting that code ends this notice."
    )


def takes_code(root: Path, inside: Path) -> bool:
    """Make a folder inside a cache, and say whether it is private and can be written."""
    try:
        make_root(root)
        for folder in _way(root, inside):
            folder.mkdir(PRIVATE_MODE, exist_ok=True)
            if not is_private(folder):
                return False
    except OSError:
        return False
    return os.access(root / inside, os.W_OK)


def cannot_be_swapped(folder: Path) -> bool:
    """Whether no other user can put another folder at a resolved path.

    The home folder is not judged: whoever can change that needs no cache to run code as this user.
    """
    if sys.platform == "win32":
        return True
    home = Path(os.path.expanduser("~")).resolve()  # noqa: PTH111 - Path.home raises for a user without an account
    above = [parent for parent in folder.parents if not (home in folder.parents and home.is_relative_to(parent))]
    return all(is_private(parent, or_sticky=True) for parent in above)
