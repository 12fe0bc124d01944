# SPDX-License-Identifier: GPL-2.0
"""What the kernel takes for granted of a file system, on the mounts of `lustre-lab up`."""

import ctypes
import errno
import fcntl
import mmap
import os
import signal
import struct
import subprocess
import termios
import threading
import time
import unittest
from collections.abc import Callable
from pathlib import Path

from lab_node import shell, slow, total, until_asleep

FIRST, SECOND, THIRD = Path("/mnt/lustre"), Path("/mnt/lustre2"), Path("/mnt/third")
LIBC = ctypes.CDLL(None)


def start(work: Callable[[], object]) -> int:
    """Returns a child that has done `work`, and keeps its result until it is killed."""
    child = os.fork()
    if child == 0:
        try:
            _kept = work()
            os.kill(os.getpid(), signal.SIGSTOP)
        finally:
            os._exit(1)
    assert os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1])
    return child


def kill(child: int) -> None:
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)


def mapped(path: Path) -> mmap.mmap:
    with path.open("r+b") as file:
        return mmap.mmap(file.fileno(), 0)


def pointer(mapping: mmap.mmap) -> object:
    return ctypes.byref(ctypes.c_char.from_buffer(mapping))


class Rules(unittest.TestCase):
    def setUp(self) -> None:
        self.one, self.other = FIRST / self._testMethodName, SECOND / self._testMethodName

    def copy(self, source: int) -> bytes:
        """All that `copy_file_range` makes of a file of the second mount."""
        path = self.other.with_suffix(".copy")
        with path.open("wb") as copy:
            while os.copy_file_range(source, copy.fileno(), 1 << 30):
                pass
        return path.read_bytes()

    def test_a_copy_has_all_that_was_written_before_the_open(self) -> None:
        data = os.urandom(3_000_000)
        self.one.write_bytes(data)
        source = os.open(self.other, os.O_RDONLY)
        os.pread(source, 512, 0)
        self.assertTrue(self.copy(source) == data)

    def test_a_copy_goes_on_into_what_was_written_since(self) -> None:
        self.one.write_bytes(b"old")
        source = os.open(self.other, os.O_RDONLY)
        self.one.write_bytes(b"new and longer")
        self.assertEqual(self.copy(source), b"new and longer")

    def test_fionread_and_a_lock_from_the_end_go_by_the_size(self) -> None:
        self.one.write_bytes(bytes(5000))
        file = os.open(self.other, os.O_RDWR)
        self.assertEqual(struct.unpack("i", fcntl.ioctl(file, termios.FIONREAD, bytes(4))), (5000,))
        fcntl.lockf(file, fcntl.LOCK_EX, 1, 0, os.SEEK_END)
        wanted = struct.pack("hhqqi", fcntl.F_RDLCK, 0, 0, 0, 0)
        found = fcntl.fcntl(os.open(self.one, os.O_RDONLY), fcntl.F_GETLK, wanted)
        self.assertEqual(struct.unpack("hhqqi", found)[2:4], (5000, 1))

    def test_a_write_or_a_store_brings_a_time_back_from_the_future(self) -> None:
        shell(f"lfs setstripe -c 2 -S 64K {self.one}")
        self.one.write_bytes(bytes(100_000))
        file, mapping = os.open(self.one, os.O_WRONLY), mapped(self.one)
        changes: list[Callable[[], int]] = [lambda: os.write(file, b"x"), lambda: mapping.write(b"y")]
        for change in changes:
            # Within one second the `ctime` cannot tell which of the two came later.
            time.sleep(1.05 - time.time() % 1)
            os.utime(self.one, (0, 2_100_000_000))
            change()
            os.fsync(file)
            self.assertLessEqual(self.other.stat().st_mtime, time.time())

    def check_unmount(self, unmount: Callable[[], None]) -> None:
        # Those that are idle would come and go.
        shell("lctl set_param 'osc.*.idle_timeout=0'")
        shell(f"df {FIRST} {SECOND}")
        exports = total("*.*.num_exports")
        THIRD.mkdir(exist_ok=True)
        shell(f"mount -t lustre 192.0.2.1@tcp:/lustre {THIRD}")
        names = [f"{self.one.name}{number}" for number in range(10)]
        data = os.urandom(50_000)
        for name in names:
            (THIRD / name).write_bytes(data)
        with slow("ost.OSS.ost_io", 6):
            unmount()
        self.assertEqual([name for name in names if (SECOND / name).read_bytes() != data], [])
        self.assertEqual(total("*.*.num_exports"), exports)

    def test_an_unmount_in_a_dying_process_loses_nothing(self) -> None:
        def unmount() -> None:
            last_user = start(lambda: os.chdir(THIRD))
            shell(f"umount -l {THIRD}")
            kill(last_user)
        self.check_unmount(unmount)

    def test_an_unmount_that_is_killed_loses_nothing(self) -> None:
        def unmount() -> None:
            with subprocess.Popen(["umount", THIRD]) as child:
                while str(THIRD) in Path("/proc/mounts").read_text():
                    time.sleep(0.05)
                child.kill()
        self.check_unmount(unmount)

    def test_a_dead_process_has_no_flock(self) -> None:
        self.one.touch()
        holder = start(lambda: fcntl.flock(os.open(self.one, os.O_RDONLY), fcntl.LOCK_EX))
        file = os.open(self.other, os.O_RDONLY)
        with slow("mds.MDS.mdt", 6):
            kill(holder)
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def test_a_dead_process_has_no_robust_mutex(self) -> None:
        def lock() -> mmap.mmap:
            mapping, attributes = mapped(self.one), ctypes.create_string_buffer(8)
            LIBC.pthread_mutexattr_setpshared(attributes, 1)
            LIBC.pthread_mutexattr_setrobust(attributes, 1)
            assert LIBC.pthread_mutex_init(pointer(mapping), attributes) == 0
            assert LIBC.pthread_mutex_lock(pointer(mapping)) == 0
            return mapping
        self.one.write_bytes(bytes(4096))
        holder, mapping = start(lock), mapped(self.other)
        # This takes the page away from the holder.
        mapping[100] = 1
        with slow("ost.OSS.ost", 3):
            kill(holder)
        self.assertEqual(LIBC.pthread_mutex_trylock(pointer(mapping)), errno.EOWNERDEAD)
        LIBC.pthread_mutex_unlock(pointer(mapping))

    def check_fault(self, is_mapped: bool) -> None:
        self.one.write_bytes(b"old")
        shell("sync; lctl set_param 'ldlm.namespaces.*-osc-*.lru_size=clear'")
        mapping = mapped(self.other)
        if is_mapped:
            self.assertEqual(mapping[:], b"old")
        store = threading.Thread(target=LIBC.memset, args=(pointer(mapping), ord("O"), 1))
        with slow("ost.OSS.ost", 12):
            store.start()
            until_asleep(store.native_id or 0)
            # This locks the address space, as a `fork` would, and `ps` would queue behind it.
            protection = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
            self.assertEqual(LIBC.mprotect(pointer(mapping), 4096, protection), 0)
            store.join(2)
            self.assertTrue(store.is_alive())
        store.join()
        self.assertEqual(self.one.read_bytes(), b"Old")

    def test_a_fault_that_waits_leaves_its_address_space_free(self) -> None:
        self.check_fault(is_mapped=False)

    def test_so_does_the_first_store_to_a_page_that_has_been_read(self) -> None:
        self.check_fault(is_mapped=True)

    def test_a_mount_that_has_become_read_only_has_nothing_left_to_write(self) -> None:
        THIRD.mkdir(exist_ok=True)
        shell(f"sync; mount -t lustre 192.0.2.1@tcp:/lustre {THIRD}")
        self.addCleanup(shell, f"umount {THIRD}")
        (THIRD / self.one.name).write_text("data")
        self.assertGreater(total("osc.*.cur_dirty_bytes"), 0)
        shell(f"mount -o remount,ro {THIRD}")
        self.assertEqual(total("osc.*.cur_dirty_bytes"), 0)

    def striped(self, data: bytes) -> int:
        """Opens a new file of two stripes, of which the second starts at 64 KiB."""
        shell(f"lfs setstripe -c 2 -S 64K {self.one}")
        file = os.open(self.one, os.O_RDWR)
        os.write(file, data)
        return file

    def test_a_store_behind_the_end_does_not_show_in_a_later_hole(self) -> None:
        file = self.striped(bytes(100))
        mapping = self.map_first_page(file)
        mapping[200] = 1
        os.pwrite(file, b"x", 70_000)
        self.assertEqual((os.pread(file, 1, 200), self.other.read_bytes()[200]), (b"\0", 0))

    def map_first_page(self, file: int) -> mmap.mmap:
        """Python maps nothing behind the end of a file, so this moves the end for a moment."""
        size = os.fstat(file).st_size
        os.ftruncate(file, 4096)
        mapping = mmap.mmap(file, 4096)
        os.ftruncate(file, size)
        return mapping

    def test_a_store_is_kept_that_another_client_has_brought_within_the_file(self) -> None:
        mapping = self.map_first_page(self.striped(bytes(100)))
        mapping[0] = 1
        os.pwrite(os.open(self.other, os.O_WRONLY), b"x", 70_000)
        mapping[200] = 2
        mapping.flush()
        self.assertEqual(self.other.read_bytes()[:201:200], b"\1\2")

    def test_cached_pages_count_towards_the_memory_of_their_job(self) -> None:
        groups, size = Path("/sys/fs/cgroup"), 4 << 20
        shell(f"mount -t cgroup2 none {groups}")
        self.addCleanup(shell, f"umount {groups}")
        (groups / "cgroup.subtree_control").write_text("+memory")
        jobs = {"writer": f"head -c {size} /dev/zero >{self.one}", "reader": f"sum {self.other}"}
        for name, line in jobs.items():
            job = groups / name
            job.mkdir()
            self.addCleanup(job.rmdir)
            shell(f"echo $$ >{job}/cgroup.procs; {line}")
            figures = dict(row.split() for row in (job / "memory.stat").read_text().splitlines())
            # The kernel adds the figures up in batches.
            self.assertGreater(int(figures["file"]), size * 0.9, name)

    def test_willneed_fills_the_cache(self) -> None:
        pages = 256
        self.one.write_bytes(bytes(pages * 4096))
        mapping, resident = mapped(self.other), ctypes.create_string_buffer(pages)

        def count() -> int:
            self.assertEqual(LIBC.mincore(pointer(mapping), pages * 4096, resident), 0)
            return sum(resident.raw)
        self.assertEqual(count(), 0)
        os.posix_fadvise(os.open(self.other, os.O_RDONLY), 0, 0, os.POSIX_FADV_WILLNEED)
        deadline = time.monotonic() + 60
        while count() < pages and time.monotonic() < deadline:
            time.sleep(0.1)
        self.assertEqual(count(), pages)

    def test_what_a_device_is_writing_to_a_mapping_is_kept(self) -> None:
        # The device is as slow as the target that has its contents.
        disk, data = self.one.with_suffix(".disk"), os.urandom(4096)
        disk.write_bytes(bytes(4096))
        device = shell(f"modprobe loop; losetup --find --show --read-only {disk}").strip()
        self.addCleanup(shell, f"losetup --detach {device}")
        source = os.open(device, os.O_RDONLY | os.O_DIRECT)
        self.addCleanup(os.close, source)
        self.other.with_suffix(".disk").write_bytes(data)
        self.one.write_bytes(bytes(4096))
        mapping = mapped(self.one)
        shell("sync")
        mapping[0] = 1
        reader = threading.Thread(target=os.preadv, args=(source, [mapping], 0))
        with slow("ost.OSS.ost_io", 4):
            reader.start()
            while Path(f"/sys/block/{Path(device).name}/inflight").read_text().split()[0] == "0":
                time.sleep(0.05)
        self.assertTrue(self.other.read_bytes() == data)
        reader.join()


unittest.main(verbosity=2)
