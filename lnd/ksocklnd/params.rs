// SPDX-License-Identifier: GPL-2.0

//! Parameters of `ksocklnd`.

libcfs::parameters! {
    /// Seconds without progress after which a connection is closed; 0 means 50.
    sock_timeout: Number = Spec::number(50, 0, DAY).writable();
    /// Idle seconds after which a no-op tests the connection; 0 sends none.
    keepalive: Number = Spec::number(30, 0, DAY).writable();
    /// Seconds of silence after which a router takes a peer for dead; 0 turns peer health off.
    peer_timeout: Number = Spec::number(180, 0, DAY);
    /// Sends in flight on one interface.
    credits: Number = Spec::number(256, 1, 65536);
    /// Sends in flight to one peer.
    peer_credits: Number = Spec::number(8, 1, 65536);
    /// Router buffers that one peer may fill; 0 leaves it to `lnet`.
    peer_buffer_credits: Number = Spec::number(0, 0, 65536);
    /// Milliseconds to wait after a failed connect. The wait doubles with each further failure.
    min_reconnectms: Number = Spec::number(1000, 1, 3_600_000).writable();
    /// The longest wait after a failed connect, in milliseconds.
    max_reconnectms: Number = Spec::number(60_000, 1, 3_600_000).writable();
}

impl Params {
    pub(crate) fn patience(&self) -> libcfs::time::Duration {
        libcfs::time::seconds(if self.sock_timeout.is_on() { self.sock_timeout.get() } else { 50 })
    }
}
