// SPDX-License-Identifier: GPL-2.0

//! Parameters of `kgnilnd`.

use libcfs::prelude::*;

libcfs::parameters! {
    /// Seconds of silence that close a connection. The longer of the two ends' values counts.
    timeout: Number = Spec::number(60, 5, DAY);
    /// On a router, fail messages for a peer that is known to be dead at once.
    peer_health: Number = Spec::number(0, 0, 1);
    /// Seconds of silence after which peer health takes a peer for dead; 0 follows `timeout`.
    peer_timeout: Number = Spec::number(0, 0, DAY);
    /// Reconnect to routers as soon as a quiesce ends or a connection times out.
    fast_reconn: Number = Spec::number(1, 0, 1).writable();
    /// Seconds to wait after a failed connect. Each further failure adds half as much.
    min_reconnect_interval: Number = Spec::number(15, 1, DAY).writable();
    /// The longest wait after a failed connect, in seconds.
    max_reconnect_interval: Number = Spec::number(60, 1, DAY).writable();
    /// Do not connect to a peer that has timed out, until it has connected to us.
    to_reconn_disable: Number = Spec::number(0, 0, 1).writable();
    /// Sends in flight on the interface.
    credits: Number = Spec::number(256, 1, 65536);
    /// Sends in flight to one peer.
    peer_credits: Number = Spec::number(16, 1, 65536);
    /// The TCP port of the software fabric, which all nodes share.
    port: Number = Spec::number(986, 1, 1023);
}

/// The silence after which a no-op is sent, so that one may be lost within `timeout`.
pub(crate) fn keepalive_for(timeout: u32) -> u32 {
    (timeout - 1) / 2
}

impl Params {
    /// What LNet is given as its peer timeout.
    pub(crate) fn peer_health_window(&self) -> Result<Duration> {
        let least = self.timeout.get() + keepalive_for(self.timeout.get()) / 4;
        match self.peer_timeout.get() {
            _ if !self.peer_health.is_on() => Ok(Duration::ZERO),
            0 => Ok(seconds(least)),
            given if given >= least => Ok(seconds(given)),
            given => Err(refuse!(
                EINVAL,
                "peer_timeout: {given} is refused: `timeout` makes {least} the least"
            )),
        }
    }
}
