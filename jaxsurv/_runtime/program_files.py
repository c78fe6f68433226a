"""A folder of compiled programs. Whoever can write to it can run code in its reader."""

import contextlib
import functools
import hashlib
import logging
import os
import re
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

_MOST_BYTES = 256 * 2**20
_CHECKSUM_BYTES = 32
# The user may name a folder that holds other files, and those are never removed.
_OWN_NAME = re.compile(r"[0-9a-f]{64}\.(program|[0-9a-f]{16}\.unfinished)")


def chosen_folder() -> Path | None:
    """That of JAXSURV_CACHE, or else the user's. None where ownership cannot be checked."""
    name = os.environ.get("JAXSURV_CACHE", "")
    if name.lower() == "off" or os.name != "posix":
        return None
    if name:
        return Path(os.path.expanduser(name))
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    bases = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser(usual)
    return next((Path(base, "jaxsurv") for base in bases if os.path.isabs(base)), None)


def sizes(folder: Path) -> list[int]:
    """The bytes of each kept program. Raises PermissionError if the folder is not safe."""
    with _entered(folder) as inside:
        return [size for _, size, _ in _listing(inside)]


def read(folder: Path, key: str) -> bytes | None:
    """What was written under `key`, if it is whole and nobody else could have changed it."""
    with contextlib.suppress(OSError), _entered(folder) as inside:
        with open(f"{key}.program", "rb", opener=functools.partial(_open, inside)) as file:
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read(_MOST_BYTES)
            with contextlib.suppress(OSError):
                os.utime(file.fileno())  # the least recently used go first
        if checksum == _checksum(key, content):
            return content
    return None


def write(folder: Path, key: str, content: bytes) -> None:
    """Keep `content` if that is possible. Other processes see all of it or none."""
    if _CHECKSUM_BYTES + len(content) > _MOST_BYTES:
        return
    unfinished = f"{key}.{os.urandom(8).hex()}.unfinished"
    with contextlib.suppress(OSError):
        if not os.path.lexists(folder):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        with _entered(folder) as inside:
            try:
                with open(unfinished, "xb", opener=functools.partial(_open, inside)) as file:
                    file.write(_checksum(key, content) + content)
                os.replace(unfinished, f"{key}.program", src_dir_fd=inside, dst_dir_fd=inside)
            except OSError:
                os.unlink(unfinished, dir_fd=inside)
            _trim(inside)


@contextlib.contextmanager
def _entered(folder: Path) -> Iterator[int]:
    """A descriptor, so that the folder which was checked is the one that is used."""
    status = os.lstat(folder)
    if not (stat.S_ISDIR(status.st_mode) and _is_private(status)):
        _warn_once(folder)
        raise PermissionError(folder)
    inside = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if not _is_private(os.fstat(inside)):
            raise PermissionError(folder)
        yield inside
    finally:
        os.close(inside)


@functools.cache
def _warn_once(folder: Path) -> None:
    logging.getLogger("jaxsurv").warning(
        "Compiled programs are not kept in %r: it must be a folder of your own with mode 700, and "
        "not a link. Set JAXSURV_CACHE to another folder, or to off.",
        str(folder),
    )


def _open(inside: int, name: str, flags: int) -> int:
    return os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600, dir_fd=inside)


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & 0o077


def _checksum(key: str, content: bytes) -> bytes:
    """With the key in it, so that a whole file under the wrong name is refused too."""
    return hashlib.sha256(key.encode() + content).digest()


def _listing(inside: int) -> list[tuple[int, int, str]]:
    """The time of last use, the size and the name of each of our files."""
    files = []
    for name in filter(_OWN_NAME.fullmatch, os.listdir(inside)):
        with contextlib.suppress(OSError):
            status = os.stat(name, dir_fd=inside, follow_symlinks=False)
            files.append((status.st_mtime_ns, status.st_size, name))
    return files


def _trim(inside: int) -> None:
    """Remove the least recently used files beyond the limit. Others may be doing the same."""
    total = 0
    for _, size, name in sorted(_listing(inside), reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(name, dir_fd=inside)
