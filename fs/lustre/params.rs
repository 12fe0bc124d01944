// SPDX-License-Identifier: GPL-2.0

//! Parameters of `lustre`.

libcfs::parameters! {
    /// MiB by which the page cache is filled ahead of a sequential reader; 0 turns this off.
    max_read_ahead_per_file_mb: Number = Spec::number(8, 0, 1024).writable();
}
