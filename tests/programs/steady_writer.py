# SPDX-License-Identifier: GPL-2.0
"""usage: steady_writer.py FILE COPY STOP-FILE

Extends FILE and overwrites parts of it, through one descriptor, until STOP-FILE exists. COPY gets the
same writes."""

import os
import random
import sys
import time


def main(path: str, copy_path: str, stop_path: str) -> None:
    chance = random.Random(1)
    files = [os.open(it, os.O_WRONLY | os.O_CREAT, 0o644) for it in (path, copy_path)]
    size = 0
    while not os.path.exists(stop_path):
        for offset in (size, chance.randint(0, size)):
            data = chance.randbytes(chance.randint(1, 10_000))
            for file in files:
                if os.pwrite(file, data, offset) != len(data):
                    sys.exit(f"a write at {offset} is short")
            size = max(size, offset + len(data))
        time.sleep(0.05)
    for file in files:
        os.fsync(file)
        os.close(file)


main(*sys.argv[1:])
