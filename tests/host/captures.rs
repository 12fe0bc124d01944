// SPDX-License-Identifier: GPL-2.0

//! Decodes real Lustre's traffic with the modules' decoders, and encodes it back.
//!
//! The captures are in the directory that `LUSTRE_CAPTURES` names. Beside each `X.pcap`, a file
//! `X.msgs.txt` has a line for each message, which shows that none was passed over here.

#[path = "captures/metadata.rs"]
mod metadata;
#[path = "captures/pcap.rs"]
mod pcap;

use ksocklnd::wire::{ConnectRequest as AcceptorRequest, Frame, Hello};
use ldlm::wire::{Description, FileDescription, LockReply, LockRequest, RawDescription};
use ldlm::Part;
use libcfs::payload::Payload;
use libtest_mimic::{Arguments, Trial};
use lnet::wire::{Command, Header, PingInfo};
use ptlrpc::wire::{
    connect::{ConnectData, ConnectRequest},
    mds,
    ost::{Attributes, IoObject, IoRequest},
    Kind, Message, Opcode, Segments,
};
use std::{env, fs, path::Path};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const CAPTURES: [&str; 11] = [
    "a1-hello-ping-discovery",
    "b1-routed-ping",
    "c2-metadata-ops",
    "c3-modify-rpc-tags",
    "c4-bulk-write-fsync-read",
    "d1-extent-lock-conflict-glimpse",
    "d2-ibits-and-flock-conflict",
    "e1-early-reply",
    "e2-dropped-reply-resend",
    "e3-eviction",
    "e4-server-restart-replay",
];
/// Its listing, `X.txt`, has a line for each frame.
const RDMA_CAPTURE: &str = "e6-o2iblnd-rxe";
const BULK_PORTALS: [u32; 3] = [8, 14, 33];

#[derive(Debug, Default, PartialEq)]
struct Counts {
    messages: usize,
    rpcs: usize,
    ping_answers: usize,
    extent_locks: usize,
    /// What was asked of the metadata target.
    story: Vec<String>,
}

/// Takes a `T` off `stream`, and checks that `again` makes the same bytes of it.
fn take<T: FromBytes + IntoBytes + Immutable, R>(
    stream: &mut &[u8],
    again: impl Fn(&T) -> (R, T),
) -> R {
    let (raw, rest) = T::read_from_prefix(stream).expect("the stream ends within a message");
    let (decoded, encoded) = again(&raw);
    assert_eq!(encoded.as_bytes(), raw.as_bytes());
    *stream = rest;
    decoded
}

fn check_stream(mut stream: &[u8], is_from_dialler: bool, counts: &mut Counts) {
    let stream = &mut stream;
    if is_from_dialler {
        take(stream, |raw: &AcceptorRequest| ((), AcceptorRequest::new(raw.decode().unwrap())));
        counts.messages += 1;
    }
    take(stream, |raw| ((), Hello::decode(raw).unwrap().encode()));
    counts.messages += 1;
    while !stream.is_empty() {
        counts.messages += 1;
        if take(stream, |raw| Frame::decode(raw).map(|it| (it, it.encode())).unwrap()).has_message {
            let header =
                take(stream, |raw| Header::decode(raw).map(|it| (it, it.encode())).unwrap());
            let (payload, rest) = stream.split_at(header.payload_len as usize);
            check_payload(&header, payload, counts);
            *stream = rest;
        }
    }
}

fn check_payload(header: &Header, payload: &[u8], counts: &mut Counts) {
    match header.command {
        Command::Put { aim, .. } if aim.portal == mds::BULK_PORTAL && payload.len() == 4096 => {
            counts.story.push(metadata::check_directory(payload))
        }
        Command::Put { aim, .. } if BULK_PORTALS.contains(&aim.portal) => {}
        Command::Put { aim, .. } if aim != PingInfo::AIM => check_rpc(payload, aim.portal, counts),
        Command::Reply { .. } if !payload.starts_with(b"gnip") => {}
        Command::Put { .. } | Command::Reply { .. } => {
            assert_eq!(&PingInfo::decode(payload).unwrap().encode().unwrap()[..], payload);
            counts.ping_answers += 1;
        }
        Command::Get { .. } | Command::Ack { .. } => {}
    }
}

/// Segment `index` as a `T`, which must account for all of it.
fn whole<T: FromBytes + IntoBytes + Immutable>(message: &Message, index: usize) -> T {
    let value: T = message.field(index).unwrap();
    assert_eq!(value.as_bytes(), message.segment(index).unwrap());
    value
}

fn check_rpc(bytes: &[u8], portal: u32, counts: &mut Counts) {
    let payload = Payload::from_bytes(libcfs::alloc::Vec::from_slice(bytes).unwrap()).unwrap();
    let message = Message::decode(payload).unwrap();
    let assert_encodes = |segments: Segments| {
        assert_eq!(
            segments.encode(message.envelope, &message.body).unwrap().as_bytes(),
            Some(bytes)
        );
    };
    assert_encodes(message.segments().try_fold(Segments::default(), Segments::and).unwrap());
    counts.rpcs += 1;
    if message.envelope.checksum.get() != 0 {
        return assert_eq!(message.envelope.checksum.get(), message.body.checksum());
    }

    counts.story.extend(metadata::check(&message, portal));
    let mut check_lock = |raw: RawDescription| {
        if let Ok(file_lock) = FileDescription::decode(&raw) {
            return assert_eq!(file_lock.encode().as_bytes(), raw.as_bytes());
        }
        let Ok(description) = Description::decode(&raw) else { return };
        // Behind its bits, an inode's lock has hints that we do not take.
        let len = if let Part::Bits(_) = description.claim.part { 56 } else { size_of_val(&raw) };
        assert_eq!(description.encode().as_bytes()[..len], raw.as_bytes()[..len]);
        counts.extent_locks += usize::from(matches!(description.claim.part, Part::Bytes(_)));
    };
    match (message.body.opcode(), message.kind) {
        (Opcode::OST_CONNECT | Opcode::MDS_CONNECT, Kind::Request) => {
            assert_encodes(ConnectRequest::decode(&message).unwrap().encode().unwrap());
        }
        (Opcode::OST_CONNECT | Opcode::MDS_CONNECT, Kind::Reply) => {
            _ = whole::<ConnectData>(&message, 0)
        }
        (Opcode::LDLM_ENQUEUE, Kind::Reply) => {
            check_lock(whole::<LockReply>(&message, 0).description)
        }
        (Opcode::LDLM_CANCEL, Kind::Request) => {
            assert!(LockRequest::listed_handles(&message).unwrap().count() > 0)
        }
        (Opcode::LDLM_ENQUEUE, Kind::Request) => {
            check_lock(message.field::<LockRequest>(0).unwrap().description)
        }
        (
            Opcode::LDLM_BL_CALLBACK | Opcode::LDLM_CP_CALLBACK | Opcode::LDLM_GL_CALLBACK,
            Kind::Request,
        ) => {
            check_lock(whole::<LockRequest>(&message, 0).description);
        }
        (Opcode::OST_READ | Opcode::OST_WRITE, Kind::Request) => {
            let request = IoRequest::decode(&message).unwrap();
            assert_eq!(request.object, whole::<Attributes>(&message, 0).object());
            whole::<IoObject>(&message, 1);
            assert_eq!(request.extents.as_bytes(), message.segment(2).unwrap());
        }
        (Opcode::OST_SYNC, Kind::Request)
        | (Opcode::OST_READ | Opcode::OST_WRITE | Opcode::OST_SYNC, Kind::Reply) => {
            whole::<Attributes>(&message, 0);
        }
        _ => {}
    }
    let is_ours = Opcode::ALL.iter().any(|known| known.0 == message.body.opcode());
    if is_ours && message.kind == Kind::Request {
        assert_eq!(bytes_of_version(&message), message.body.opcode().version().to_le_bytes());
    }
}

fn bytes_of_version(message: &Message) -> &[u8] {
    &message.body.as_bytes()[12..16]
}

fn check_capture(directory: &Path, name: &str) {
    let mut counts = Counts::default();
    for stream in pcap::tcp_streams(&fs::read(directory.join(format!("{name}.pcap"))).unwrap()) {
        check_stream(&stream.bytes, stream.to_port == 988, &mut counts);
    }
    let listing = fs::read_to_string(directory.join(format!("{name}.msgs.txt"))).unwrap();
    let lines_with = |text: &str| listing.lines().filter(|line| line.contains(text)).count();
    let story = std::mem::take(&mut counts.story);
    if name.starts_with("c2") {
        assert_eq!(story, metadata::C2_STORY);
    }
    let expected = Counts {
        story: Vec::new(),
        messages: listing.lines().count(),
        rpcs: lines_with(" lm_flags="),
        ping_answers: lines_with(" PING feat="),
        extent_locks: lines_with(" extent lockflags="),
    };
    assert_eq!(counts, expected);
}

fn check_rdma_capture(directory: &Path, name: &str) {
    let file = fs::read(directory.join(format!("{name}.pcap"))).unwrap();
    let messages = pcap::roce_messages(&file);
    for bytes in &messages {
        let message =
            ko2iblnd::wire::Message::decode(libcfs::alloc::Vec::from_slice(bytes).unwrap());
        let len = u32::from_le_bytes(bytes[8..12].try_into().unwrap()) as usize;
        assert_eq!(message.unwrap().encode().unwrap()[..], bytes[..len]);
    }
    let listing = fs::read_to_string(directory.join(format!("{name}.txt"))).unwrap();
    assert_eq!(messages.len(), listing.lines().filter(|line| line.contains(" LNET ")).count());
}

fn main() {
    let directory = env::var_os("LUSTRE_CAPTURES");
    let trial = |name: &'static str, check: fn(&Path, &str)| {
        let (directory, is_missing) = (directory.clone().unwrap_or_default(), directory.is_none());
        let test = move || {
            check(directory.as_ref(), name);
            Ok(())
        };
        Trial::test(name, test).with_ignored_flag(is_missing)
    };
    let mut trials = Vec::from(CAPTURES.map(|name| trial(name, check_capture)));
    trials.push(trial(RDMA_CAPTURE, check_rdma_capture));
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}
