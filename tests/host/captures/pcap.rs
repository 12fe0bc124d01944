// SPDX-License-Identifier: GPL-2.0

//! Takes the TCP streams and the RDMA messages out of a capture.

use std::collections::HashMap;

/// One direction of a connection.
pub(crate) struct Stream {
    pub(crate) to_port: u16,
    pub(crate) bytes: Vec<u8>,
    first_sequence: u32,
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, &byte| (number << 8) | u32::from(byte))
}

fn frames(file: &[u8]) -> impl Iterator<Item = &[u8]> {
    let word = |bytes: &[u8], at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
    assert_eq!((word(file, 0), word(file, 20)), (0xa1b2_c3d4, 1), "expected Ethernet in pcap");
    let mut rest = &file[24..];
    std::iter::from_fn(move || {
        let (frame, later) = rest.get(16..)?.split_at(word(rest, 8) as usize);
        rest = later;
        Some(frame)
    })
}

/// The streams that begin in `file` and carry anything.
pub(crate) fn tcp_streams(file: &[u8]) -> Vec<Stream> {
    let (mut streams, mut current) = (Vec::<Stream>::new(), HashMap::new());
    for frame in frames(file).filter(|frame| frame[12..14] == [8, 0] && frame[23] == 6) {
        let ip = &frame[14..][..number(&frame[16..18]) as usize];
        let tcp = &ip[usize::from(ip[0] & 15) * 4..];
        let (ends, sequence) = ((&ip[12..20], &tcp[..4]), number(&tcp[4..8]));
        let (is_syn, data) = (tcp[13] & 2 != 0, &tcp[usize::from(tcp[12] >> 4) * 4..]);
        if is_syn {
            current.insert(ends, streams.len());
            let (to_port, first_sequence) = (number(&tcp[2..4]) as u16, sequence.wrapping_add(1));
            streams.push(Stream { to_port, bytes: Vec::new(), first_sequence });
        } else if !data.is_empty() {
            let stream = &mut streams[current[&ends]];
            let offset = sequence.wrapping_sub(stream.first_sequence) as usize;
            stream.bytes.resize(stream.bytes.len().max(offset + data.len()), 0);
            stream.bytes[offset..][..data.len()].copy_from_slice(data);
        }
    }
    streams.retain(|stream| !stream.bytes.is_empty());
    streams
}

/// The private data of the connection manager's requests and replies, and the sends that fit one
/// packet, in a capture of RoCE v2.
pub(crate) fn roce_messages(file: &[u8]) -> Vec<&[u8]> {
    const RC_SEND_ONLY: u8 = 4;
    const UD_SEND_ONLY: u8 = 100;
    let is_roce = |frame: &&[u8]| {
        frame[12..14] == [8, 0] && frame[23] == 17 && number(&frame[36..38]) == 4791
    };
    let messages = frames(file).filter(is_roce).filter_map(|frame| {
        let (opcode, body) = (frame[42], &frame[54..]);
        // The datagram's header and the management header come before a request or a reply.
        match opcode {
            RC_SEND_ONLY => Some(body),
            UD_SEND_ONLY if number(&body[24..26]) == 0x10 => Some(&body[32 + 140 + 36..]),
            UD_SEND_ONLY if number(&body[24..26]) == 0x13 => Some(&body[32 + 36..]),
            _ => None,
        }
    });
    messages.collect()
}
