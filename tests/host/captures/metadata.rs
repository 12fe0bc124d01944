// SPDX-License-Identifier: GPL-2.0

//! The metadata requests and replies in a capture.

use ldlm::wire::{LockReply, LockRequest, HAS_INTENT};
use ptlrpc::wire::{
    mds::{
        directory::{self, Entry, Listing, ReadRequest},
        intent::{Intent, Lookup, Open, Outcome, Subject},
        query::{self, Statfs},
        Close, Fid, Inode, InodeBody, Layout, Operation, Place, Reint, READPAGE, RENAMES, REQUESTS,
        SEQUENCES,
    },
    Body, Kind, Message, Opcode, Segments,
};
use zerocopy::IntoBytes;

/// What the client of `c2-metadata-ops` asks for, and then the directory that it is sent.
pub(crate) const C2_STORY: &[&str] = &[
    "create [0x200000007:0x1:0x0]/d [0x200000401:0x1:0x0] 40755",
    "lookup [0x200000007:0x1:0x0]/d",
    "open [0x200000401:0x1:0x0]/f [0x200000401:0x2:0x0]",
    "setattr [0x200000401:0x2:0x0] 600",
    "lookup [0x200000401:0x1:0x0]/f",
    "lookup [0x200000401:0x1:0x0]/g",
    "lookup [0x200000401:0x1:0x0]/g",
    "rename [0x200000401:0x1:0x0]/f [0x200000401:0x1:0x0]/g",
    "open - [0x200000401:0x1:0x0]",
    "lookup [0x200000401:0x1:0x0]/g",
    "unlink [0x200000401:0x1:0x0]/g",
    "rmdir [0x200000007:0x1:0x0]/d",
    "list .:4 ..:4 g:10",
];

/// Lustre adds hints that we do without. So we must send the same segments, and set no other bits.
#[track_caller]
fn assert_part_of(ours: libcfs::error::Result<Segments>, theirs: &Message) {
    let ours = ours.unwrap();
    assert_eq!(ours.iter().count(), theirs.segments().count());
    for (index, (ours, theirs)) in ours.iter().zip(theirs.segments()).enumerate() {
        let stray = (0..ours.len()).find(|&at| ours[at] & !theirs.get(at).unwrap_or(&0) != 0);
        assert_eq!(stray, None, "segment {index}: {ours:x?} against {theirs:x?}");
    }
}

fn name(place: Place<'_>) -> String {
    format!("{}/{}", place.directory, String::from_utf8_lossy(place.name))
}

fn lock_of(message: &Message) -> Segments {
    Segments::of(message.segment(0).unwrap()).unwrap()
}

fn check_reint(message: &Message) -> (u32, Option<String>) {
    let reint = Reint::decode(message).unwrap();
    assert_part_of(reint.encode(), message);
    let line = match reint.operation {
        Operation::SetAttributes(fid, changes) => {
            format!("setattr {fid} {:o}", changes.mode.unwrap_or(0))
        }
        Operation::Create(place, new) => {
            format!("create {} {} {:o}", name(place), new.fid, new.mode)
        }
        Operation::Link(fid, place) => format!("link {fid} {}", name(place)),
        Operation::Unlink { place, is_directory: true, .. } => format!("rmdir {}", name(place)),
        Operation::Unlink { place, .. } => format!("unlink {}", name(place)),
        Operation::Rename(from, to) => {
            return (RENAMES.request_portal, Some(format!("rename {} {}", name(from), name(to))));
        }
    };
    (REQUESTS.request_portal, Some(line))
}

fn check_intent(message: &Message) -> Option<String> {
    match Intent::decode(message) {
        Ok(Intent::Lookup(lookup)) => {
            // Beside a file's FID Lustre may name its directory, where we name the file again.
            let first = message.field::<InodeBody>(2).unwrap().fid;
            if !matches!(lookup.subject, Subject::Fid(fid) if fid != first) {
                assert_part_of(lookup.encode(lock_of(message)), message);
            }
            let Subject::Name(place) = lookup.subject else { return None };
            Some(format!("lookup {}", name(place)))
        }
        Ok(Intent::Open(open)) => {
            assert_eq!(open.earlier_handle != 0, message.body.flags.get() & Body::REPLAY != 0);
            if !open.earlier_layout.is_empty() {
                Layout::decode(open.earlier_layout).unwrap();
            }
            // The same goes for an open by FID.
            if open.place.is_some() {
                assert_part_of(open.encode(lock_of(message)), message);
            }
            Some(format!("open {} {}", open.place.map_or("-".into(), name), open.fid))
        }
        Ok(Intent::Layout) => None,
        Err(error) => {
            assert_eq!(error, libcfs::error::code::EOPNOTSUPP);
            None
        }
    }
}

fn check_intent_reply(message: &Message, is_open: bool) {
    let lock: LockReply = message.field(0).unwrap();
    let outcome = Outcome(lock.intent_results.map(|word| word.get()));
    if let Err(error) = outcome.check() {
        return assert_eq!(Outcome::failure(error), outcome);
    }
    assert!([Outcome::FOUND, Outcome::OPENED, Outcome::CREATED].contains(&outcome));
    assert_eq!(outcome.has_opened(), is_open);
    let body: InodeBody = message.field(1).unwrap();
    assert_eq!(body.as_bytes(), message.segment(1).unwrap());
    // The reply to a replay claims a layout, and leaves it out. Only its handle is of use.
    if is_open && body.attributes().size.is_none() && message.segment(2).unwrap().is_empty() {
        return assert_ne!(body.handle, 0);
    }
    let Inode { attributes, layout } = Inode::decode(message).unwrap();
    if !layout.is_empty() {
        let ours = Layout::decode(&layout).unwrap().encode(attributes.fid).unwrap();
        // Between these is a generation, which a replay changes.
        assert_eq!([&ours[..30], &ours[32..]], [&layout[..30], &layout[32..]]);
    }
    let ours = match is_open {
        true => Open::reply(lock_of(message), Some((&attributes, body.handle.get())), &layout),
        false => Lookup::reply(lock_of(message), Some(&attributes), &layout),
    };
    assert_part_of(ours, message);
}

fn check_request(message: &Message) -> Option<(u32, Option<String>)> {
    let fid = || message.field::<InodeBody>(0).unwrap().fid;
    let (ours, channel) = match message.body.opcode() {
        Opcode::MDS_REINT => return Some(check_reint(message)),
        Opcode::LDLM_ENQUEUE if message.segments().count() > 1 => {
            assert_ne!(message.field::<LockRequest>(0).unwrap().flags.get() & HAS_INTENT, 0);
            return Some((REQUESTS.request_portal, check_intent(message)));
        }
        Opcode::MDS_CLOSE => (Close::decode(message).unwrap().encode(), READPAGE),
        Opcode::MDS_READPAGE => (ReadRequest::decode(message).unwrap().encode(), READPAGE),
        Opcode::MDS_GET_ROOT => (query::root_request(), REQUESTS),
        Opcode::MDS_SYNC => (query::sync_request(fid()), REQUESTS),
        Opcode::SEQ_QUERY => (query::sequence_request(), SEQUENCES),
        _ => return None,
    };
    assert_part_of(ours, message);
    Some((channel.request_portal, None))
}

/// Checks a message that went to `portal`, and tells what it asks for if that is of interest.
pub(crate) fn check(message: &Message, portal: u32) -> Option<String> {
    if message.kind == Kind::Request {
        let (expected, line) = check_request(message)?;
        assert_eq!(portal, expected);
        return line;
    }
    match (message.body.opcode(), message.segments().count()) {
        (_, 0) => {}
        (Opcode::LDLM_ENQUEUE, count @ (8 | 10)) => check_intent_reply(message, count == 10),
        (Opcode::MDS_CLOSE, _) => assert_part_of(Close::reply(), message),
        (Opcode::MDS_GET_ROOT, _) => assert_part_of(query::root_reply(Fid::ROOT), message),
        (Opcode::MDS_GETATTR, _) => {
            let file = message.field::<InodeBody>(0).unwrap().attributes();
            assert_part_of(query::getattr_reply(&file, b""), message);
        }
        (Opcode::MDS_STATFS, _) => {
            let statfs: Statfs = crate::whole(message, 0);
            assert_eq!((statfs.block_size.get(), statfs.max_name.get()), (4096, 255));
        }
        (Opcode::SEQ_QUERY, _) => {
            assert_part_of(
                query::granted_sequence(message).and_then(query::sequence_reply),
                message,
            );
        }
        _ => {}
    }
    None
}

/// Checks that we would pack the entries in `pages` as they are, and lists them.
pub(crate) fn check_directory(pages: &[u8]) -> String {
    let Listing { entries, next } = Listing::unpack(pages).unwrap();
    assert_eq!(next, None);
    let show = |it: &Entry| format!(" {}:{:o}", String::from_utf8_lossy(&it.name), it.kind >> 12);
    let line = format!("list{}", entries.iter().map(show).collect::<String>());
    let (who, directory) = (ptlrpc::wire::mds::Credentials::ROOT, Fid::ROOT);
    let request = ReadRequest { who, directory, from: 0, pages: 1 };
    let ours =
        directory::pack(&request, &mut entries.into_iter().map(Ok)).unwrap().contiguous().unwrap();
    let ours = ours.as_bytes().unwrap();
    // Behind the last entry Lustre leaves what was in the page.
    let used = ours.iter().rposition(|&byte| byte != 0).unwrap() + 1;
    // In the flags of a last page it may claim a collision, which means nothing there.
    assert_eq!([&ours[..16], &ours[20..used]], [&pages[..16], &pages[20..used]]);
    line
}
