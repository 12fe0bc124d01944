// SPDX-License-Identifier: GPL-2.0

//! Where a file's data is: version 1 of Lustre's striping attribute.

use super::Fid;
use crate::wire::ost::ObjectId;
use libcfs::prelude::*;
use lnet::layouts;
use zerocopy::{
    little_endian::{U16, U32, U64},
    FromBytes, IntoBytes,
};

const MAGIC: u32 = 0x0bd1_0bd0;
/// The version that has the name of a pool behind the header.
const MAGIC_WITH_POOL: u32 = 0x0bd3_0bd0;
/// The objects take a stripe each in turn.
const ROUND_ROBIN: u32 = 1;

layouts! {
    struct Header {
        magic: U32,
        pattern: U32,
        /// The words of its FID, the sequence last.
        file: [U64; 2],
        stripe_size: U32,
        stripe_count: U16,
        generation: U16,
    }

    /// One of a file's objects.
    pub struct Stripe {
        object: [U64; 2],
        generation: U32,
        target: U32,
    }
}

impl Stripe {
    /// `object` on the object target with the index `target`.
    pub fn new(target: u32, object: ObjectId) -> Self {
        Self { object: object.0.map(U64::new), generation: 0.into(), target: target.into() }
    }

    /// The index of its object target.
    pub fn target(&self) -> u32 {
        self.target.get()
    }

    /// Its name there.
    pub fn object(&self) -> ObjectId {
        ObjectId(self.object.map(U64::get))
    }
}

/// A file's objects, of which there is at least one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Layout<'a> {
    /// The bytes that each takes before it is the next one's turn.
    pub stripe_size: u32,
    /// The objects.
    pub stripes: &'a [Stripe],
}

impl<'a> Layout<'a> {
    /// The most objects in a layout that we make.
    pub const MAX_STRIPES: usize = 160;

    /// Checks a layout. Other kinds, such as those with pools or components, are `EOPNOTSUPP`.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let (header, rest) = Header::read_from_prefix(bytes).or(Err(EPROTO))?;
        if header.magic != MAGIC || header.pattern != ROUND_ROBIN {
            return Err(EOPNOTSUPP);
        }
        let (count, stripe_size) = (header.stripe_count.get().into(), header.stripe_size.get());
        let (stripes, _) = <[Stripe]>::ref_from_prefix_with_elems(rest, count).or(Err(EPROTO))?;
        (count > 0 && stripe_size > 0).then_some(Self { stripe_size, stripes }).ok_or(EPROTO)
    }

    /// The layout of `file` as it travels and is stored.
    pub fn encode(&self, file: Fid) -> Result<Vec<u8>> {
        let [sequence, rest] = file.words();
        let header = Header {
            magic: MAGIC.into(),
            pattern: ROUND_ROBIN.into(),
            file: [rest.into(), sequence.into()],
            stripe_size: self.stripe_size.into(),
            stripe_count: u16::try_from(self.stripes.len()).or(Err(EINVAL))?.into(),
            generation: 0.into(),
        };
        let mut bytes = Vec::from_slice(header.as_bytes())?;
        bytes.extend_from_slice(self.stripes.as_bytes())?;
        Ok(bytes)
    }
}

/// The layout that the client of an open asks for. What it leaves out is up to the target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LayoutWish {
    /// The bytes in a stripe, which are a multiple of [`Self::STRIPE_UNIT`].
    pub stripe_size: Option<u32>,
    /// The number of objects, if there are so many targets. `u16::MAX` thus means all.
    pub stripe_count: Option<u16>,
    /// The index of the first object's target.
    pub first_target: Option<u16>,
}

impl LayoutWish {
    /// The least size of a stripe.
    pub const STRIPE_UNIT: u32 = 64 << 10;

    /// Checks a wish. Other kinds, such as those with pools or components, are `EOPNOTSUPP`.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (header, rest) = Header::read_from_prefix(bytes).or(Err(EINVAL))?;
        let is_plain =
            header.magic == MAGIC || (header.magic == MAGIC_WITH_POOL && rest.first() == Some(&0));
        if !is_plain || header.pattern.get() > ROUND_ROBIN {
            return Err(EOPNOTSUPP);
        }
        let wish = Self {
            stripe_size: Some(header.stripe_size.get()).filter(|&size| size != 0),
            stripe_count: Some(header.stripe_count.get()).filter(|&count| count != 0),
            first_target: Some(header.generation.get()).filter(|&index| index != u16::MAX),
        };
        (header.stripe_size.get() % Self::STRIPE_UNIT == 0).then_some(wish).ok_or(EINVAL)
    }

    /// The wish as it travels: a layout without objects.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let header = Header {
            magic: MAGIC.into(),
            pattern: ROUND_ROBIN.into(),
            stripe_size: self.stripe_size.unwrap_or(0).into(),
            stripe_count: self.stripe_count.unwrap_or(0).into(),
            generation: self.first_target.unwrap_or(u16::MAX).into(),
            ..Header::default()
        };
        Vec::from_slice(header.as_bytes())
    }
}

/// In a replay Lustre takes the generation for the first target that is wanted, so it says "any".
pub(super) fn adapt_to_replay(layout: &mut [u8]) {
    if let Some((header, _)) = Header::mut_from_prefix(layout).ok().filter(|it| it.0.magic == MAGIC)
    {
        header.generation = U16::MAX_VALUE;
    }
}
