// SPDX-License-Identifier: GPL-2.0

//! Parameters of `ko2iblnd`.

use libcfs::time::{seconds, Duration};

libcfs::parameters! {
    /// Seconds within which a send has to complete, or its connection is closed; 0 means 50.
    /// A connect may take a quarter of this, and at least 5.
    timeout: Number = Spec::number(50, 0, DAY).writable();
    /// Idle seconds after which a no-op tests the connection; 0 sends none.
    keepalive: Number = Spec::number(100, 0, DAY).writable();
    /// Seconds of silence after which a router takes a peer for dead; 0 turns peer health off.
    peer_timeout: Number = Spec::number(180, 0, DAY);
    /// Sends in flight on one interface.
    credits: Number = Spec::number(256, 1, 65536);
    /// Sends in flight to one peer. A connection gets the smaller of its two ends' values.
    peer_credits: Number = Spec::number(8, 1, 255);
    /// Owed credits that are worth a message of their own: at least half of `peer_credits`, and
    /// less than all.
    peer_credits_hiw: Number = Spec::number(0, 0, 255);
    /// Router buffers that one peer may fill; 0 leaves it to `lnet`.
    peer_buffer_credits: Number = Spec::number(0, 0, 65536);
    /// How often the device of a new connection resends what was not acknowledged.
    retry_count: Number = Spec::number(5, 0, 7).writable();
    /// How often it resends to a receiver that was not ready; 7 is for ever.
    rnr_retry_count: Number = Spec::number(6, 0, 7).writable();
    /// The RDMA port to listen on and to connect to.
    service: Number = Spec::number(987, 1, 65535);
    /// 1 refuses connections from ports that any user can bind.
    require_privileged_port: Number = Spec::number(0, 0, 1).writable();
    /// The interface of a net that names none. Empty means `ib0`.
    ipif_name: FreeText = Spec::text();
}

impl Params {
    pub(crate) fn patience(&self) -> Duration {
        seconds(if self.timeout.is_on() { self.timeout.get() } else { 50 })
    }

    /// The connection manager can stay silent about a dead peer for minutes.
    pub(crate) fn connect_patience(&self) -> Duration {
        (self.patience() / 4).max(seconds(5))
    }

    pub(crate) fn port(&self) -> u16 {
        self.service.get() as u16
    }

    pub(crate) fn queue_depth(&self) -> u16 {
        self.peer_credits.get().min(self.credits.get()) as u16
    }

    /// `peer_credits_hiw`, in proportion for a connection of `depth`.
    pub(crate) fn high_water(&self, depth: u16) -> u16 {
        let ours = self.queue_depth();
        let mark = (self.peer_credits_hiw.get() as u16).clamp(ours / 2, ours - 1);
        (mark * depth / ours).max(1)
    }

    pub(crate) fn options(&self, depth: u16) -> rdma::Options {
        rdma::Options {
            receives: crate::credits::receives_for(depth),
            retries: self.retry_count.get() as u8,
            not_ready_retries: self.rnr_retry_count.get() as u8,
        }
    }
}
