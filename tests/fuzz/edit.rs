// SPDX-License-Identifier: GPL-2.0

//! A fuzzer's input, as small changes to something valid.

/// One change to one of several buffers.
#[derive(Clone, Copy)]
pub(crate) struct Edit {
    /// Which buffer, modulo their number.
    pub(crate) place: usize,
    offset: usize,
    kind: u8,
    value: [u8; 3],
}

/// Numbers at which arithmetic tends to go wrong.
const EDGES: [u64; 8] =
    [0, 1, 0xffff, i32::MAX as u64, u32::MAX as u64, i64::MAX as u64, 1 << 63, u64::MAX];

impl Edit {
    pub(crate) const LEN: usize = 8;
    /// Bounds the time of one run.
    const MOST: usize = 32;

    /// The first byte, which picks a variant of the target, and the edits.
    pub(crate) fn parse_all(input: &[u8]) -> (usize, Vec<Self>) {
        let (&variant, rest) = input.split_first().unwrap_or((&0, &[]));
        let parse = |it: &[u8]| Self {
            place: u16::from_le_bytes([it[0], it[1]]).into(),
            offset: u16::from_le_bytes([it[2], it[3]]).into(),
            kind: it[4],
            value: [it[5], it[6], it[7]],
        };
        (variant.into(), rest.chunks_exact(Self::LEN).take(Self::MOST).map(parse).collect())
    }

    /// Overwrites a byte or a field. A field may also get the value of another in `bytes`.
    pub(crate) fn overwrite(self, bytes: &mut [u8]) {
        let [low, middle, high] = self.value;
        let small = u64::from_le_bytes([low, middle, high, 0, 0, 0, 0, 0]);
        let edge = EDGES[usize::from(low) % EDGES.len()].wrapping_sub(u64::from(middle % 4));
        let len = [1, 4, 4, 8, 8, 4, 8][usize::from(self.kind) % 7];
        let Some(fields) = Some(bytes.len() / len).filter(|&it| it > 0) else { return };
        let at = self.offset % fields * len;
        let value = match self.kind % 7 {
            0 => u64::from(bytes[at] ^ low),
            1 => small % 128,
            2 | 3 => edge,
            4 | 5 => small,
            _ => {
                return bytes.copy_within(
                    small as usize % fields * len..small as usize % fields * len + len,
                    at,
                )
            }
        };
        bytes[at..][..len].copy_from_slice(&value.to_le_bytes()[..len]);
    }

    /// Replaces a few characters by others, or by a number.
    pub(crate) fn splice(self, text: &mut Vec<u8>) {
        let start = self.offset % (text.len() + 1);
        let end = text.len().min(start + usize::from(self.kind % 4));
        let new = match self.kind / 4 % 5 {
            4 => EDGES[usize::from(self.value[0]) % EDGES.len()].to_string().into_bytes(),
            len => self.value[..len.into()].iter().map(|it| it % 0x84).collect(),
        };
        text.splice(start..end, new);
    }
}

/// `original` after all `edits`.
pub(crate) fn edited_text(original: &str, edits: &[Edit]) -> String {
    let mut text = original.into();
    edits.iter().for_each(|edit| edit.splice(&mut text));
    String::from_utf8_lossy(&text).into()
}
