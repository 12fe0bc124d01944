# SPDX-License-Identifier: GPL-2.0
"""usage: random_mix.py first|second SEED STEPS FILE LOCAL-FILE

Two clients take turns at a random mix of reads, writes and truncates of FILE. Each does all the
steps to its LOCAL-FILE too, and compares."""

import mmap
import os
import random
import sys
import time

LONGEST = 600_000
KINDS = ["read"] * 3 + ["write"] * 3 + ["append", "truncate", "size", "map-read", "map-write",
                                        "direct-read", "direct-write"]


class File:
    def __init__(self, path: str, direct: int) -> None:
        flags = os.O_RDWR | os.O_CREAT
        self.plain, self.appending, self.direct = (
            os.open(path, flags | more) for more in (0, os.O_APPEND, direct))

    def step(self, kind: str, offset: int, data: bytes) -> object:
        """Returns what the step has seen."""
        if kind in ("read", "direct-read"):
            return os.pread(self.plain if kind == "read" else self.direct, len(data), offset)
        if kind in ("write", "direct-write"):
            return os.pwrite(self.plain if kind == "write" else self.direct, data, offset)
        if kind == "append":
            return os.write(self.appending, data), os.lseek(self.appending, 0, os.SEEK_CUR)
        if kind == "truncate":
            os.ftruncate(self.plain, offset)
            return None
        size = os.fstat(self.plain).st_size
        if kind == "size" or size == 0:
            return size
        start = offset % size
        end = min(size, start + len(data))
        with mmap.mmap(self.plain, size) as mapping:
            if kind == "map-write":
                mapping[start:end] = data[:end - start]
            return mapping[start:end]


def difference(seen: object, expected: object) -> str:
    if not (isinstance(seen, bytes) and isinstance(expected, bytes)):
        return f"{seen}, not {expected}"
    wrong = [at for at, (one, other) in enumerate(zip(seen, expected)) if one != other]
    where = f", from byte {wrong[0]} to {wrong[-1]}" if wrong else ""
    zeros = sum(seen[at] == 0 for at in wrong)
    return f"{len(seen)} bytes of {len(expected)}; {len(wrong)} are wrong, {zeros} of them 0{where}"


def main(role: str, seed: str, steps: str, path: str, local_path: str) -> None:
    chance = random.Random(int(seed))
    shared, local = File(path, os.O_DIRECT), File(local_path, 0)
    turn = os.open(path + ".turn", os.O_RDWR | os.O_CREAT)

    def wait_for(step: int) -> None:
        while int(os.pread(turn, 8, 0) or 0) < step:
            time.sleep(0.02)

    actor, step = "first", 0
    while step < int(steps):
        if actor == role:
            wait_for(step)
        for _ in range(chance.randint(1, 15)):
            step += 1
            kind, offset = chance.choice(KINDS), chance.randrange(LONGEST)
            data = chance.randbytes(chance.randint(1, chance.choice([100, 9000, 200_000])))
            expected = local.step(kind, offset, data)
            if actor == role and (seen := shared.step(kind, offset, data)) != expected:
                sys.exit(f"seed {seed}, step {step}: {kind} of {len(data)} at {offset} has "
                         + difference(seen, expected))
        if actor == role:
            os.pwrite(turn, b"%8d" % step, 0)
        actor = "second" if actor == "first" else "first"
    wait_for(step)
    if os.pread(shared.plain, 1 << 24, 0) != os.pread(local.plain, 1 << 24, 0):
        sys.exit(f"seed {seed}: the files differ at the end")
    os.fsync(shared.plain)


main(*sys.argv[1:])
