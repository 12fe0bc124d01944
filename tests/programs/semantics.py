# SPDX-License-Identifier: GPL-2.0
"""What programs can count on, on the two mounts of `lustre-lab up`. Run it as root."""

import errno
import fcntl
import glob
import mmap
import os
import signal
import stat
import struct
import time
import unittest
from collections.abc import Callable, Sequence

from lab_node import shell, slow, until_asleep

FIRST, SECOND = "/mnt/lustre", "/mnt/lustre2"
USER, GROUP = 1000, 2000
Work = Callable[[], object]


def spawn(work: Work) -> int:
    """Runs `work` in a child, whose exit status is the errno that it has failed with."""
    child = os.fork()
    if child == 0:
        try:
            work()
        except OSError as error:
            os._exit(error.errno or 255)
        except BaseException:
            os._exit(255)
        os._exit(0)
    return child


def outcome(child: int) -> int:
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def as_user(work: Work, groups: Sequence[int] = ()) -> int:
    def unprivileged() -> None:
        os.setgroups(groups)
        os.setgid(USER)
        os.setuid(USER)
        work()
    return outcome(spawn(unprivileged))


def contents(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def create(path: str, data: bytes = b"", mode: int = 0o644) -> int:
    file = os.open(path, os.O_RDWR | os.O_CREAT, mode)
    os.write(file, data)
    return file


def requests(kind: str) -> int:
    """How many requests the clients of that kind have had answered, but for pings and cancels."""
    rows = (row.split() for row in shell(f"lctl get_param -n {kind}.*.stats").lower().splitlines())
    return sum(int(row[1]) for row in rows if row[0].startswith(("ldlm_enq", "mds_", "ost_")))


class Mounts(unittest.TestCase):
    def setUp(self) -> None:
        shell("lustre-lab up")
        self.one, self.other = f"{FIRST}/file", f"{SECOND}/file"

    def tearDown(self) -> None:
        os.closerange(3, 1024)
        shell("lustre-lab down")

    def fails(self, number: int, work: Callable[..., object], *arguments: object) -> None:
        with self.assertRaises(OSError) as caught:
            work(*arguments)
        self.assertEqual(caught.exception.strerror, os.strerror(number))

    def test_errors_are_the_usual_ones(self) -> None:
        file = create(self.one)
        os.makedirs(f"{FIRST}/full/inner")
        os.symlink("file", f"{FIRST}/link")
        os.mkfifo(f"{FIRST}/pipe")
        self.fails(errno.EEXIST, os.open, self.other, os.O_CREAT | os.O_EXCL)
        self.fails(errno.EEXIST, os.open, f"{SECOND}/link", os.O_CREAT | os.O_EXCL)
        self.fails(errno.ELOOP, os.open, f"{SECOND}/link", os.O_NOFOLLOW)
        self.fails(errno.EISDIR, os.open, f"{SECOND}/full", os.O_WRONLY)
        self.fails(errno.ENXIO, os.open, f"{SECOND}/pipe", os.O_WRONLY | os.O_NONBLOCK)
        self.fails(errno.ENOTEMPTY, os.rmdir, f"{SECOND}/full")
        self.fails(errno.ENAMETOOLONG, os.stat, f"{FIRST}/{'x' * 256}")
        self.fails(errno.EOPNOTSUPP, os.setxattr, file, "user.colour", b"red")
        self.fails(errno.EOPNOTSUPP, os.open, FIRST, os.O_TMPFILE | os.O_WRONLY)
        self.fails(errno.EOPNOTSUPP, os.setxattr, FIRST, "lustre.lov", b"\xd0\x0b\xd6\x0b" * 8)
        os.pwrite(file, b"x", (1 << 63) - 2)
        appending = os.open(self.other, os.O_RDWR | os.O_APPEND)
        self.fails(errno.EFBIG, os.write, appending, b"x")
        self.assertEqual(os.pread(appending, 1, (1 << 63) - 2), b"x")

    def test_permissions_hold_for_users(self) -> None:
        os.close(create(self.one, b"secret", 0o640))
        os.chown(self.one, 0, GROUP)
        self.assertEqual(as_user(lambda: contents(self.other)), errno.EACCES)
        self.assertEqual(as_user(lambda: contents(self.other), [5, 6, GROUP]), 0)
        os.chmod(self.one, 0o600)
        self.assertEqual(as_user(lambda: contents(self.other), [GROUP]), errno.EACCES)
        self.assertEqual(as_user(lambda: os.chmod(self.other, 0o777)), errno.EPERM)
        self.assertEqual(as_user(lambda: os.truncate(self.other, 0)), errno.EACCES)
        self.assertEqual(as_user(lambda: create(f"{SECOND}/new")), errno.EACCES)
        os.chmod(FIRST, 0o1777)
        self.assertEqual(as_user(lambda: os.unlink(self.other)), errno.EPERM)
        self.assertEqual(as_user(lambda: os.ftruncate(create(f"{SECOND}/new", b"ab", 0o444), 1)), 0)
        os.chmod(self.one, 0o4666)
        self.assertEqual(as_user(lambda: create(self.other, b"x")), 0)
        self.assertEqual(stat.S_IMODE(os.stat(self.one).st_mode), 0o666)

    def test_a_member_of_its_group_can_move_a_directory(self) -> None:
        shell(f"cd {FIRST}; mkdir -m 775 a b a/moved; chown 0:5 a b; chown 0:{GROUP} a/moved")
        self.assertEqual(as_user(lambda: os.rename(f"{SECOND}/a/moved", f"{SECOND}/b/moved"),
                                 [5, GROUP]), 0)

    def test_stat_glimpses_and_leaves_the_writer_its_pages(self) -> None:
        file = create(self.one)
        os.utime(self.one, (5, 5))
        self.assertEqual(os.stat(self.other).st_mtime, 5)
        os.write(file, b"x" * 5000)
        seen = os.stat(self.other)
        self.assertEqual(seen.st_size, 5000)
        self.assertAlmostEqual(seen.st_mtime, time.time(), delta=60)
        self.assertIn("8192", shell("lctl get_param -n osc.*.cur_dirty_bytes").split())

    def test_lookup_and_open_take_one_request_and_cached_reads_none(self) -> None:
        os.close(create(self.one, b"x" * 9000))
        os.close(create(f"{FIRST}/second"))
        os.stat(SECOND)
        steps: list[tuple[Work, int]] = [(lambda: os.open(self.other, os.O_RDONLY), 1),
                                         (lambda: os.stat(f"{SECOND}/second"), 1),
                                         (lambda: os.stat(f"{SECOND}/second"), 0)]
        for work, count in steps:
            before = requests("mdc")
            work()
            self.assertEqual(requests("mdc") - before, count)
        contents(self.other)
        before = requests("osc")
        self.assertEqual((contents(self.other), requests("osc")), (b"x" * 9000, before))

    def test_mappings_are_coherent(self) -> None:
        files = create(self.one, bytes(8192)), create(self.other)
        with mmap.mmap(files[0], 8192) as one, mmap.mmap(files[1], 8192) as other:
            def count(mapping: mmap.mmap, place: int) -> None:
                for value in range(1, 51):
                    while mapping[1 - place] < value - 1 + place:
                        pass
                    mapping[place] = value
            children = spawn(lambda: count(one, 0)), spawn(lambda: count(other, 1))
            self.assertEqual([outcome(child) for child in children], [0, 0])
            # Each mount's system call faults on the other's mapping of the same pages.
            os.pwrite(files[0], memoryview(other)[:2], 4096)
            os.preadv(files[1], [memoryview(one)[2:4]], 4096)
            self.assertEqual(other[:5], b"2222\0")
            os.ftruncate(files[0], 100)
            self.assertEqual(outcome(spawn(lambda: other[5000])), -signal.SIGBUS)

    def test_a_killed_write_does_not_land_after_a_truncate(self) -> None:
        file = create(self.one)
        with slow("ost.OSS.ost", 3):
            child = spawn(lambda: os.write(file, b"stale"))
            until_asleep(child)
            os.kill(child, signal.SIGKILL)
            self.assertEqual(outcome(child), -signal.SIGKILL)
        os.truncate(self.other, 0)
        # By now the write has its lock, if it still wants one.
        time.sleep(6)
        os.fsync(file)
        self.assertEqual(contents(self.other), b"")

    def test_locks_hold_across_clients(self) -> None:
        one, other = create(self.one), create(self.other)
        fcntl.flock(one, fcntl.LOCK_EX)
        self.fails(errno.EAGAIN, fcntl.flock, other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        interrupted = spawn(lambda: fcntl.flock(other, fcntl.LOCK_EX))
        until_asleep(interrupted)
        os.kill(interrupted, signal.SIGTERM)
        self.assertEqual(outcome(interrupted), -signal.SIGTERM)
        os.close(one)
        fcntl.flock(other, fcntl.LOCK_EX)
        fcntl.flock(other, fcntl.LOCK_UN)

        one = create(self.one)
        fcntl.lockf(one, fcntl.LOCK_EX, 10, 5)
        found = fcntl.fcntl(other, fcntl.F_GETLK, struct.pack("hhqqi", fcntl.F_RDLCK, 0, 0, 0, 0))
        self.assertEqual(struct.unpack("hhqqi", found)[:4], (fcntl.F_WRLCK, 0, 5, 10))
        os.close(os.dup(one))
        fcntl.lockf(other, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def test_a_directory_passes_its_striping_on(self) -> None:
        shell(f"mkdir {FIRST}/wide; lfs setstripe -c -1 -S 128K {FIRST}/wide")
        shell(f"mkdir {SECOND}/wide/inner; echo >{SECOND}/wide/inner/file")
        self.assertEqual(shell(f"lfs getstripe -cS {FIRST}/wide/inner/file"), "2\n131072\n")
        self.assertEqual(shell(f"lfs getstripe -c {FIRST}/wide/inner"), "-1\n")
        shell(f"lfs setstripe -d {FIRST}/wide; echo >{SECOND}/wide/file")
        self.assertEqual(shell(f"lfs getstripe -c {FIRST}/wide/file"), "1\n")

    def test_a_full_target_fails_the_write_and_loses_nothing(self) -> None:
        file, written = create(self.one), 0
        with self.assertRaises(OSError) as caught:
            while True:
                written += os.write(file, bytes(1 << 20))
        self.assertEqual(caught.exception.errno, errno.ENOSPC)
        self.assertEqual(os.stat(self.other).st_size, written)

    def test_an_eviction_is_reported_by_fsync_and_close(self) -> None:
        shell(f"lfs setstripe -i 0 {self.one} {FIRST}/mapped {FIRST}/safe")
        safe, mapped = create(f"{FIRST}/safe", b"kept"), create(f"{FIRST}/mapped", b"old")
        os.fsync(mapped)
        os.fsync(safe)
        file = create(self.one, b"lost")
        with mmap.mmap(mapped, 3) as mapping:
            mapping[:] = b"new"
            for device in glob.glob("/sys/fs/lustre/osc/lustre-OST0000*"):
                if int(contents(f"{device}/cur_dirty_bytes")):
                    uuid = contents(f"{device}/uuid").decode().strip()
                    shell(f"lctl set_param obdfilter.lustre-OST0000.evict_client={uuid}")
            self.fails(errno.EIO, os.fsync, file)
            self.assertEqual(mapping[:], b"old")
        os.fsync(file)
        os.fsync(safe)
        self.fails(errno.EIO, os.fsync, mapped)
        self.fails(errno.EIO, os.close, file)
        self.assertEqual(contents(self.one), b"")
        self.assertRegex(shell("dmesg"), r"dirty page discard: 1 pages of /file \[")

    def test_a_dead_server_keeps_no_process_and_no_mount(self) -> None:
        file = create(self.one, b"unwritten")
        shell("lctl set_param mdt.stop=lustre-MDT0000")
        shell("lctl set_param obdfilter.stop=lustre-OST0000 obdfilter.stop=lustre-OST0001")
        waits: list[Work] = [lambda: os.fsync(file), lambda: os.mkdir(f"{FIRST}/new"),
                             lambda: os.pread(os.open(self.other, os.O_RDONLY), 1, 0)]
        for child in [spawn(wait) for wait in waits]:
            until_asleep(child)
            os.kill(child, signal.SIGKILL)
            self.assertEqual(outcome(child), -signal.SIGKILL)
        waiter = spawn(lambda: os.fsync(file))
        until_asleep(waiter)
        os.close(file)
        shell(f"timeout 60 umount -f -l {FIRST}; timeout 60 umount -f {SECOND}")
        self.assertEqual(outcome(waiter), errno.EIO)
        self.assertNotIn(b" lustre ", contents("/proc/mounts"))


shell("modprobe ost memory_store_mb=48; modprobe osc writeback_delay=3600")
unittest.main(verbosity=2)
