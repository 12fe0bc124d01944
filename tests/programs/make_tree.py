# SPDX-License-Identifier: GPL-2.0
"""usage: make_tree.py COUNT

Prints an archive of COUNT files, which is the same each time."""

import io
import random
import sys
import tarfile

chance = random.Random(1)
with tarfile.open(fileobj=sys.stdout.buffer, mode="w|", format=tarfile.GNU_FORMAT) as archive:
    for number in range(int(sys.argv[1])):
        contents = chance.randbytes(int(chance.expovariate(1 / 3000)))
        entry = tarfile.TarInfo(f"tree/{number // 500}/{number // 50 % 10}/file-{number}")
        entry.size, entry.mode = len(contents), chance.choice([0o644, 0o755, 0o400])
        entry.mtime = 1_000_000_000 + number
        archive.addfile(entry, io.BytesIO(contents))
