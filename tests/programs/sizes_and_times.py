# SPDX-License-Identifier: GPL-2.0
"""usage: sizes_and_times.py REFERENCE ONE TWO

Makes the same calls in the directory REFERENCE, on ext4, and in ONE. Each file's size and times must
then agree to the second: in ONE, in TWO, which is another mount of it, and once the caches are gone.
The mounts need `noatime`."""

import mmap
import os
import sys
import time
from collections.abc import Callable

SIZE = 200_000
PAST, FUTURE = 1_000_000_000, 2_100_000_000

Call = Callable[[str], object]


def opened(flags: int, call: Callable[[int], object]) -> Call:
    def run(path: str) -> None:
        file = os.open(path, flags)
        call(file)
        os.close(file)
    return run


def both(first: Call, second: Call) -> Call:
    return lambda path: (first(path), second(path))


def write(offset: int, count: int = 10, flags: int = 0) -> Call:
    # A mapping is aligned, as ext4 wants for direct I/O.
    return opened(os.O_WRONLY | flags, lambda file: os.pwrite(file, mmap.mmap(-1, count), offset))


def truncate(size: int) -> Call:
    return lambda path: os.truncate(path, size)


def date(seconds: int) -> Call:
    return lambda path: os.utime(path, (seconds + 5, seconds))


def store(file: int) -> None:
    with mmap.mmap(file, SIZE) as mapping:
        mapping[150_000] = 1
        mapping.flush()


def rename(path: str) -> None:
    os.rename(path, path + ".moved")
    os.rename(path + ".moved", path)


CALLS: dict[str, Call] = {
    "nothing": opened(os.O_RDWR, lambda file: None),
    "read": opened(os.O_RDONLY, lambda file: os.read(file, SIZE)),
    "fsync": opened(os.O_RDWR, os.fsync),
    "empty-write": opened(os.O_WRONLY, lambda file: os.pwrite(file, b"", 2 * SIZE)),
    "overwrite": write(5),
    "overwrite-second-stripe": write(150_000),
    "extend": write(SIZE - 5),
    "write-past-a-hole": write(5 * SIZE),
    "append": write(0, flags=os.O_APPEND),
    "direct-write": write(196_608, 8192, os.O_DIRECT),
    "synchronous-write": write(5, flags=os.O_SYNC),
    "mapped-store": opened(os.O_RDWR, store),
    "shrink": truncate(100),
    "grow": truncate(3 * SIZE),
    "ftruncate-to-its-size": opened(os.O_WRONLY, lambda file: os.ftruncate(file, SIZE)),
    "open-truncating": opened(os.O_WRONLY | os.O_TRUNC, lambda file: None),
    "touch": os.utime,
    "date-back": date(PAST + 100),
    "date-ahead": date(FUTURE),
    "write-then-date-back": both(write(150_000), date(PAST + 100)),
    "date-ahead-then-write": both(date(FUTURE), write(5)),
    "date-ahead-then-store": both(date(FUTURE), opened(os.O_RDWR, store)),
    "date-ahead-then-shrink": both(date(FUTURE), truncate(100)),
    "write-then-shrink": both(write(5 * SIZE), truncate(140_000)),
    "chmod": lambda path: os.chmod(path, 0o600),
    "chown": lambda path: os.chown(path, 1, 1),
    "link": lambda path: os.link(path, path + ".link"),
    "rename": rename,
}


def describe(path: str, call_seconds: range) -> dict[str, object]:
    """The two calls are not made in the same second, so a time within its call is just that."""
    def name(seconds: float) -> object:
        if int(seconds) in call_seconds:
            return "the call's"
        return "the creation's" if PAST * 1.5 < seconds < call_seconds.start else int(seconds)

    it = os.stat(path)
    return {"size": it.st_size, "atime": name(it.st_atime), "mtime": name(it.st_mtime),
            "ctime": name(it.st_ctime)}


def timed(call: Call, path: str) -> range:
    # Files are dated by the clock of the last tick, which may lag by a moment.
    start = int(time.time() - 0.05)
    call(path)
    return range(start, int(time.time()) + 1)


def main(reference: str, one: str, two: str) -> None:
    for name in CALLS:
        for directory in (reference, one):
            with open(f"{directory}/{name}", "wb") as file:
                file.write(b"x" * SIZE)
            date(PAST)(f"{directory}/{name}")
    os.sync()
    time.sleep(3)

    expected: dict[str, dict[str, object]] = {}
    seconds: dict[str, range] = {}
    differences: list[str] = []

    def compare(name: str, directory: str, when: str) -> None:
        seen = describe(f"{directory}/{name}", seconds[name])
        differences.extend(f"{name}, {when}: {key} is {seen[key]}, and on ext4 {value}"
                           for key, value in expected[name].items() if seen[key] != value)

    for name, call in CALLS.items():
        expected[name] = describe(f"{reference}/{name}", timed(call, f"{reference}/{name}"))
        seconds[name] = timed(call, f"{one}/{name}")
        compare(name, one, "at once")
        compare(name, two, "on the other mount")
    # Late write-back must not date a file anew.
    time.sleep(3)
    os.sync()
    for name in CALLS:
        # A reader elsewhere takes the writer's locks, so that the targets have to answer.
        opened(os.O_RDONLY, lambda file: os.read(file, 6 * SIZE))(f"{two}/{name}")
    with open("/proc/sys/vm/drop_caches", "w") as control:
        control.write("3")
    for name in CALLS:
        compare(name, one, "later")
        compare(name, two, "later on the other mount")
    if differences:
        sys.exit("\n".join(differences))


main(*sys.argv[1:])
