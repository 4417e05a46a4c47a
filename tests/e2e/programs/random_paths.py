"""Prints the outcomes of random operations on paths. Its arguments: a seed, and store paths."""

import ctypes
import errno
import os
import random
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

NAMES = ["a", "b", "d", "file", "run", "in", "out", "next", "rel", "loop", "no", "..", ".."]
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "")
    return result


def shape(found):
    size = found.st_size if stat.S_ISREG(found.st_mode) else 0
    return stat.S_IFMT(found.st_mode), size


def drain(descriptor):
    try:
        return os.read(descriptor, 50)
    finally:
        os.close(descriptor)


def open_by(start, path, resolve):
    how = (ctypes.c_uint64 * 3)(os.O_RDONLY, 0, resolve)
    return drain(checked(libc.syscall(437, start, path.encode(), how, ctypes.c_size_t(24))))


def names_in(start, path):
    folder = os.open(path, os.O_DIRECTORY, dir_fd=start)
    # A lazy store lists only what it has, and the folders above it differ between runs.
    return sorted(set(os.listdir(folder)) & set(NAMES))


OPERATIONS = {
    "stat": lambda start, path: shape(os.stat(path, dir_fd=start)),
    "lstat": lambda start, path: shape(os.lstat(path, dir_fd=start)),
    "statx": lambda start, path: checked(libc.statx(start, path.encode(), 0, 0, bytes(256))),
    "read": lambda start, path: drain(os.open(path, os.O_RDONLY, dir_fd=start)),
    "nofollow": lambda start, path: drain(os.open(path, os.O_NOFOLLOW, dir_fd=start)),
    "openat2": lambda start, path: open_by(start, path, 0),
    "in root": lambda start, path: open_by(start, path, 0x10),
    "readlink": lambda start, path: os.readlink(path, dir_fd=start),
    "access": lambda start, path: os.access(path, os.X_OK, dir_fd=start),
    "list": names_in,
    "xattr": lambda _, path: os.getxattr(path, "user.none"),
    "statfs": lambda _, path: bool(os.statvfs(path)),
    "watch": lambda _, path: checked(libc.inotify_add_watch(WATCHES, path.encode(), 2)) > 0,
    "by proc": lambda start, path: shape(os.stat(f"/proc/self/fd/{start}/{path}")),
    "by cwd": lambda _, path: shape(os.stat(f"/proc/self/cwd/{path}")),
    "chdir": lambda _, path: subprocess.run(["/bin/true"], cwd=path).returncode,
    "exec": lambda _, path: subprocess.run([os.path.join(".", path)], capture_output=True).stdout,
}
WATCHES = libc.inotify_init()


def one(seed):
    rng = random.Random(seed)
    path = rng.choice(STORE_PATHS)
    base = os.path.basename(path)
    folder, first = rng.choice(
        [
            (".", path),
            (".", f"links/{base}"),
            ("links", base),
            ("/nix/store", base),
            ("/nix", f"./store//{base}"),
            ("/", path),
            (rng.choice(STORE_PATHS[:3]), f"../{base}"),
        ]
    )
    names = rng.choices(NAMES, k=rng.choice([0, 1, 1, 1, 2, 2, 3, 4]))
    path = "/".join([first, *names]) + rng.choice(["", "", "", "/"])
    kind = rng.choice(list(OPERATIONS))
    try:
        outcome = OPERATIONS[kind](os.open(folder, os.O_PATH), path)
    except OSError as error:
        outcome = errno.errorcode[error.errno]
    return f"{kind} {folder} {path}: {outcome}"


SEED, *STORE_PATHS = sys.argv[1:]
with ThreadPoolExecutor(4) as threads:
    print(*threads.map(one, [f"{SEED} {number}" for number in range(150)]), sep="\n")
