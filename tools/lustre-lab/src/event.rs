// SPDX-License-Identifier: GPL-2.0

//! What happened in a run: the events that the modules recorded, and what the lab did.

mod journal;

pub use journal::{parse_journal, ClockOffset};

use crate::topology::NodeId;

/// When and where something happened.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// The node.
    pub node: NodeId,
    /// Orders the events of one node.
    pub sequence: usize,
    /// Seconds. In a [`History`], since every client was connected.
    pub time: f64,
    /// How far `time` may be off, as guests have clocks of their own.
    pub uncertainty: f64,
}

impl Moment {
    /// Whether this certainly came before `other`.
    pub fn precedes(&self, other: &Self) -> bool {
        match self.node == other.node {
            true => self.sequence < other.sequence,
            false => self.time + self.uncertainty < other.time - other.uncertainty,
        }
    }
}

/// A lock, as its holder describes it.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Lock {
    pub target: String,
    pub resource: String,
    pub mode: String,
    pub bytes: (u64, u64),
    pub bits: u64,
}

/// A call of `file-mix`, in cells.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct FileCall {
    pub file: String,
    pub name: String,
    pub first: u64,
    pub count: u64,
    pub stamp: u64,
}

/// What happened. Documentation/events.md explains those that the modules record.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum What {
    ImportConnected {
        target: String,
        client: String,
    },
    ImportLost {
        target: String,
    },
    ImportEvicted {
        target: String,
    },
    ExportEvicted {
        target: String,
        client: String,
        reason: String,
    },
    ExportAbsent {
        target: String,
        client: String,
    },
    ExportRejoined {
        target: String,
        client: String,
    },
    TargetStarted {
        target: String,
        sequence: u64,
    },
    RecoveryOver {
        target: String,
        replayed: u64,
    },
    Delayed,
    LockDenied,
    LockResumed,
    RpcTimeout {
        opcode: String,
        waited: u64,
    },
    Route {
        gateway: String,
        is_up: bool,
    },
    Suspicion {
        gateway: String,
        is_suspect: bool,
    },
    Rail {
        local: String,
        remote: String,
        is_up: bool,
    },
    RpcResent,
    Interface {
        nid: String,
        is_up: bool,
    },
    AstResent {
        client: String,
        opcode: String,
    },
    Dropped {
        rule: usize,
        opcode: String,
        message: String,
        peer: String,
    },
    LockGranted(u64, Box<Lock>),
    LockUsed(u64),
    LockReleased(u64),
    OperationBegin,
    OperationEnd {
        status: i32,
    },
    ReadBegin {
        object: u64,
    },
    ReadEnd {
        stamp: u64,
        is_intact: bool,
    },
    WriteBegin {
        object: u64,
        stamp: u64,
    },
    WriteEnd,
    SyncEnd {
        status: i32,
    },
    WriteApplied {
        stamp: u64,
        sequence: u64,
    },
    DataDiscarded {
        pages: u64,
    },
    FileOpened,
    FileBegin(Box<FileCall>),
    FileEnd {
        status: i32,
        bytes: u64,
        /// The stamp of each cell that was read, unless it was damaged.
        cells: Vec<Option<u64>>,
    },
    NameBegin {
        name: u64,
        stamp: u64,
    },
    NameEnd {
        status: i32,
    },
    NameSynced(u64),
    LookupBegin(u64),
    LookupEnd {
        stamp: u64,
    },
    InodeChanged {
        /// What was done to which file, and how that left it.
        effect: String,
        sequence: u64,
    },
    /// Things of which there should be none, as a module goes.
    Left(Vec<(String, i64)>),

    /// The lab has cut the node's power, for this fault.
    Crashed(usize),
    /// The lab has cut the node off, for this fault.
    Isolated(usize),
    /// Fault number so-and-so has stopped the node.
    Frozen(usize),
    /// That fault has ended.
    Thawed,
    /// The lab has broken one of the node's links, for this fault.
    LinkDown(usize),
    Stopped(usize),
    /// The lab has told the node that the fabric is quiesced, for this fault.
    Quiesced(usize),
    /// The lab has made the node slow, for this fault.
    Slowed(usize),
    /// The client has sent this many pings by the end of the scenario.
    Pings(u32),
    /// The lab has told the node that the quiesce is over.
    Resumed,
    /// The lab has ended a partition or a link-down.
    Rejoined,
    /// The lab has set the node up again after a crash.
    Rebooted,
    /// The client's `timeout`, in seconds.
    Timeout(u32),
    /// The scenario's program has ended once more, with this exit status, length and last line of output.
    ProgramRound {
        status: i32,
        seconds: f64,
        output: String,
    },
    /// It has not come to an end after the faults.
    ProgramStuck,
    /// The faults are over and the client has a working path, so it has to get something done.
    ProgressDue,
    /// The client did not connect to this target, although it could reach it.
    StillDisconnected(String),
    /// A module could not be unloaded, for this reason.
    NotUnloaded(String),
}

/// Something that happened.
#[derive(Clone, Debug)]
pub struct Event {
    /// When and where.
    pub at: Moment,
    /// What.
    pub what: What,
}

/// All the events of a run. Each node's are in order, and the whole is by and large.
pub type History = Vec<Event>;
