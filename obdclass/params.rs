// SPDX-License-Identifier: GPL-2.0

//! Parameters of `obdclass`. They are also in `/sys/fs/lustre`, where `lctl set_param` finds them.

use libcfs::time::{seconds, Duration};

libcfs::parameters! {
    /// The base of the ping interval and the ping evictor, in seconds.
    timeout: Number = Spec::number(100, 1, DAY).writable();
    /// The longest that a server waits for one bulk transfer, in seconds.
    bulk_timeout: Number = Spec::number(100, 1, DAY).writable();
    /// Seconds that a server waits for the reply to an AST when `at_max` is 0.
    ldlm_timeout: Number = Spec::number(20, 1, DAY).writable();
}

impl Params {
    /// How long a client stays silent before it pings.
    pub fn ping_interval(&self) -> Duration {
        seconds((self.timeout.get() / 4).max(1))
    }

    /// How long a server tolerates a client's silence, and so how long the client trusts its locks.
    pub fn ping_window(&self) -> Duration {
        (self.timeout.seconds() * 3 / 2).max(self.ping_interval() * 6)
    }
}
