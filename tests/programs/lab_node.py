# SPDX-License-Identifier: GPL-2.0
"""Watching and steering the node that `lustre-lab up` has set up."""

import contextlib
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path


def shell(line: str) -> str:
    return subprocess.check_output(line, shell=True, text=True)


def total(parameter: str) -> int:
    """The sum of the parameters that match."""
    return sum(map(int, shell(f"lctl get_param -n '{parameter}'").split()))


def until_asleep(child: int) -> None:
    """Waits until `child` sleeps within the file system."""
    process = Path(f"/proc/{child}")
    while (b"[lustre]" not in (process / "stack").read_bytes()
           or b"(running)" in (process / "status").read_bytes()):
        time.sleep(0.05)


@contextlib.contextmanager
def slow(service: str, seconds: int) -> Iterator[None]:
    """Has a healthy service take its time."""
    settings = "delay_min=0", f"delay_max={seconds}", f"delay_min={seconds}", "policies=delay"
    shell("lctl set_param " + " ".join(f"{service}.nrs_{it}" for it in settings))
    try:
        yield
    finally:
        shell(f"lctl set_param {service}.nrs_policies=fifo")
