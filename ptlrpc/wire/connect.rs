// SPDX-License-Identifier: GPL-2.0

//! The connect request and its reply.

use super::{Message, Segments};
use libcfs::{checksum::Checksum, prelude::*};
use lnet::layouts;
use obdclass::{Handle, Uuid};
use zerocopy::little_endian::{U16, U32, U64};

/// In a request's operation flags: the client has never been connected.
pub const INITIAL: u32 = 0x20;
/// In a reply's operation flags: the target knew the client.
pub const RECONNECT: u32 = 0x2;
/// There too: the target has restarted, and waits for the client's replay.
pub const RECOVERING: u32 = 0x1;
/// There too: the target takes replays.
pub const REPLAYABLE: u32 = 0x4;
/// There too, with our extensions: the client has missed the recovery, and replays on its own.
pub const LATE: u32 = 1 << 31;

/// 2.17.0, the release of Lustre whose protocol this is.
const VERSION: u32 = 0x0211_0000;

const GRANTS: u64 = 1 << 3;
const NID_LISTS: u64 = 1 << 6;
const BULK_SIZE: u64 = 1 << 18;
const SERVER_LOCKS: u64 = 1 << 4;
const CHECKSUMS: u64 = 1 << 29;
const MAX_OBJECT_SIZE: u64 = 1 << 39;
const PINGLESS: u64 = 1 << 50;
const PARALLEL_CHANGES: u64 = 1 << 57;
const BULK_MATCH_BITS: u64 = 1 << 61;
const MORE_FLAGS: u64 = 1 << 63;
/// Among the further flags.
const REPLY_MATCH_BITS: u64 = 1 << 20;
/// The last of the further flags, far from those that Lustre has assigned.
const EXTENSIONS: u64 = 1 << 63;

/// The features that this stack has, by the names that Lustre prints.
const FEATURES: [(u64, &str); 17] = [
    (SERVER_LOCKS, "server_lock"),
    (1 << 5, "version"),
    (NID_LISTS, "mgs_nidlist"),
    (1 << 12, "inode_bit_locks"),
    (BULK_SIZE, "max_byte_per_rpc"),
    (1 << 22, "early_lock_cancel"),
    (1 << 24, "adaptive_timeouts"),
    (1 << 30, "fid_is_enabled"),
    (1 << 31, "version_recovery"),
    (1 << 36, "full20"),
    (1 << 37, "layout_lock"),
    (1 << 43, "einprogress"),
    (1 << 46, "lvb_type"),
    (PINGLESS, "pingless"),
    (PARALLEL_CHANGES, "multi_mod_rpcs"),
    (BULK_MATCH_BITS, "bulk_mbits"),
    (MORE_FLAGS, "second_flags"),
];
const MORE_FEATURES: [(u64, &str); 2] =
    [(REPLY_MATCH_BITS, "reply_mbits"), (EXTENSIONS, "lustre_rs")];
/// Those that concern only an object target.
const OBJECT_FEATURES: [(u64, &str); 3] = [
    (GRANTS, "write_grant"),
    (CHECKSUMS, "alt_checksum_algorithm"),
    (MAX_OBJECT_SIZE, "object_max_bytes"),
];
/// A bit for each [`Checksum`].
const CHECKSUM_KINDS: u32 = (1 << Checksum::ALL.len()) - 1;
/// What our targets do for Lustre's clients, and our clients do not ask for: attributes by FID, hashes
/// of 64 bits, and opens by FID.
const TARGET_FEATURES: u64 = (1 << 14) | (1 << 38) | (1 << 53);
const INODE_BITS: u64 = 0x7f;

layouts! {
    /// What a client can do, and in the reply what both can.
    pub struct ConnectData {
        /// The features.
        pub flags: U64,
        /// The sender's release, a byte for each number.
        pub version: U32,
        grant: U32,
        index: U32,
        /// The longest bulk transfer.
        pub bulk_size: U32,
        inode_bits: U64,
        grant_limits: U64,
        first_replay: U64,
        group: U32,
        checksum_kinds: U32,
        max_attribute_size: U32,
        /// In the reply, how often the target has been started.
        pub instance: U32,
        max_object_size: U64,
        max_changes: U16,
        policy: [U16; 3],
        more_flags: U64,
        reserved: [U64; 12],
        /// With our extensions, the incarnation of the client's LNet.
        pub incarnation: U64,
    }
}

fn all(features: &[(u64, &str)]) -> U64 {
    features.iter().fold(0, |all, it| all | it.0).into()
}

impl ConnectData {
    /// What this stack can do.
    pub fn ours() -> Self {
        Self {
            flags: all(&FEATURES),
            version: VERSION.into(),
            bulk_size: (lnet::MAX_PAYLOAD as u32).into(),
            inode_bits: INODE_BITS.into(),
            more_flags: all(&MORE_FEATURES),
            ..Self::default()
        }
    }

    /// The same towards an object target, which is asked to promise space for `bytes`.
    pub(crate) fn for_objects(self, bytes: u32) -> Self {
        let flags = self.flags | all(&OBJECT_FEATURES);
        Self { flags, grant: bytes.into(), checksum_kinds: CHECKSUM_KINDS.into(), ..self }
    }

    /// The answer of a target that allows `max_changes` in flight, and perhaps to go without pings.
    pub(crate) fn answer(&self, instance: u32, max_changes: u16, is_pingless: bool) -> Self {
        let mut agreed = Self { version: VERSION.into(), ..self.in_common() };
        (agreed.instance, agreed.max_changes) = (instance.into(), max_changes.into());
        // No target can register with ours, with a list of NIDs or without.
        agreed.flags =
            (agreed.flags & !NID_LISTS & !all(&OBJECT_FEATURES)) | (self.flags & TARGET_FEATURES);
        if !is_pingless || !agreed.has_extensions() {
            agreed.flags &= !PINGLESS;
        }
        agreed
    }

    /// The space in bytes that a client wants to be promised, or that it is, with its unwritten data.
    pub fn grant(&self) -> Option<u32> {
        (self.flags.get() & GRANTS != 0).then_some(self.grant.get())
    }

    /// The same answer from an object target, which promises space for `bytes`.
    pub(crate) fn with_grant(self, bytes: u32) -> Self {
        let checksums = if self.checksum_kinds == 0 { 0 } else { CHECKSUMS };
        Self { flags: self.flags | GRANTS | checksums, grant: bytes.into(), ..self }
    }

    /// The kinds of checksum that may be used, the fastest last. Adler-32 needs no agreement.
    pub fn checksums(&self) -> impl Iterator<Item = Checksum> {
        let kinds = match self.checksum_kinds.get() {
            0 => 1 << Checksum::Adler as u32,
            kinds => kinds,
        };
        Checksum::ALL.into_iter().filter(move |&kind| kinds & (1 << kind as u32) != 0)
    }

    /// The size beyond which the target refuses writes.
    pub fn max_object_size(&self) -> u64 {
        let has_limit = self.flags.get() & MAX_OBJECT_SIZE != 0 && self.max_object_size != 0;
        if has_limit {
            self.max_object_size.get()
        } else {
            u64::MAX
        }
    }

    /// What both this stack and the sender of `self` can do.
    pub fn in_common(&self) -> Self {
        let ours = Self::ours();
        let has = |flag| self.flags.get() & flag != 0;
        let more_flags = if has(MORE_FLAGS) { self.more_flags & ours.more_flags } else { 0.into() };
        let bulk_size =
            if has(BULK_SIZE) { self.bulk_size.min(ours.bulk_size) } else { ours.bulk_size };
        let kinds = if has(CHECKSUMS) { self.checksum_kinds.get() & CHECKSUM_KINDS } else { 0 };
        Self {
            flags: self.flags & (ours.flags | all(&OBJECT_FEATURES)),
            more_flags,
            bulk_size,
            version: self.version,
            instance: self.instance,
            max_changes: self.max_changes,
            grant: self.grant,
            checksum_kinds: kinds.into(),
            max_object_size: self.max_object_size,
            ..ours
        }
    }

    /// The names of the features.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + '_ {
        let first =
            FEATURES.iter().chain(&OBJECT_FEATURES).filter(|it| self.flags.get() & it.0 != 0);
        first
            .chain(MORE_FEATURES.iter().filter(|it| self.more_flags.get() & it.0 != 0))
            .map(|it| it.1)
    }

    /// Whether each attempt at a request has match bits of its own for its reply.
    pub fn has_reply_match_bits(&self) -> bool {
        self.more_flags.get() & REPLY_MATCH_BITS != 0
    }

    /// Whether the same holds for its bulk.
    pub fn has_bulk_match_bits(&self) -> bool {
        self.flags.get() & BULK_MATCH_BITS != 0
    }

    /// Whether the target locks for a client that reads or writes without a lock.
    pub fn has_server_locks(&self) -> bool {
        self.flags.get() & SERVER_LOCKS != 0
    }

    /// Whether the peer is one of ours: shared pings, notices, revocable locks and late replay.
    pub fn has_extensions(&self) -> bool {
        self.more_flags.get() & EXTENSIONS != 0
    }

    /// Whether the client need not ping. Lustre means something else by that flag.
    pub fn is_pingless(&self) -> bool {
        self.flags.get() & PINGLESS != 0 && self.has_extensions()
    }

    /// How many modifying requests the target takes at once, if they have tags.
    pub fn max_changes(&self) -> Option<u16> {
        (self.flags.get() & PARALLEL_CHANGES != 0).then_some(self.max_changes.get().max(1))
    }
}

/// The segments of a connect request.
pub struct ConnectRequest {
    /// The target that is wanted.
    pub target: Uuid,
    /// The client.
    pub client: Uuid,
    /// Stays the same for as long as the client's import lives.
    pub import: Handle,
    /// What the client can do.
    pub data: ConnectData,
}

impl ConnectRequest {
    /// Checks a request from a peer.
    pub fn decode(message: &Message) -> Result<Self> {
        Ok(Self {
            target: Uuid::decode(message.segment(0)?)?,
            client: Uuid::decode(message.segment(1)?)?,
            import: Handle(message.field::<U64>(2)?.get()),
            data: message.field(3)?,
        })
    }

    /// The segments as they travel. The last, for an SELinux policy, is empty.
    pub fn encode(&self) -> Result<Segments> {
        let names = Segments::of(self.target.encode())?.and(self.client.encode())?;
        names.and(&U64::new(self.import.0))?.and(&self.data)?.and(b"")
    }
}
