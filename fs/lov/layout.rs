// SPDX-License-Identifier: GPL-2.0

//! A layout: components that follow each other in the file, each striped over its own objects.

use crate::{PAGE, TRANSFER, UNKNOWN_TARGET};
use core::ops::Range;
use ldlm::LockWatch;
use libcfs::{collections::Map, prelude::*};
use osc::{FileCache, Geometry, Object, Placement};
use ptlrpc::wire::{mds, ost::ObjectId};

/// No file is longer.
pub(crate) const MAX_SIZE: u64 = i64::MAX as u64;

/// The clients of a file system's object targets, by their indices.
pub struct Targets(Mutex<Map<u32, osc::Client>>);

impl Targets {
    /// None so far.
    pub fn new() -> Result<Arc<Self>> {
        new_arc(Self(new_mutex!(Map::new())?))
    }

    /// Adds one.
    pub fn add(&self, index: u32, client: osc::Client) -> Result {
        self.0.lock().insert(index, client).map(drop)
    }

    fn stripes(&self, layout: &mds::Layout<'_>) -> Result<Vec<Stripe>> {
        let clients = self.0.lock();
        let stripes = layout.stripes.iter().map(|stripe| {
            let client = clients.get(&stripe.target()).ok_or(UNKNOWN_TARGET)?.clone();
            Ok(Stripe { client, object: stripe.object() })
        });
        stripes.try_vec_of_results()
    }
}

/// One of a file's objects.
#[derive(Clone)]
pub struct Stripe {
    /// Its target.
    pub client: osc::Client,
    /// Its name there.
    pub object: ObjectId,
}

struct Component {
    extent: Range<u64>,
    geometry: Geometry,
    /// Where its objects begin among those of the layout.
    first_object: usize,
}

/// Why a layout is taken to be the file's.
pub(crate) enum Standing {
    /// Nobody could change it: the file has no metadata target, or has been removed.
    Fixed,
    Locked(LockWatch),
    /// The file has been seen to have another.
    Outdated,
}

pub(crate) struct Layout {
    /// As the metadata target has sent it.
    description: Vec<u8>,
    components: Vec<Component>,
    pub(crate) objects: Vec<Object>,
    pub(crate) standing: Mutex<Standing>,
}

/// Bytes that lie in a row in one object, and fit one request.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    /// Its place among the layout's objects.
    pub(crate) object: usize,
    /// Where they start in the file.
    pub(crate) position: u64,
    /// And in the object.
    pub(crate) offset: u64,
    pub(crate) len: u64,
}

impl Piece {
    pub(crate) fn in_object(self) -> Range<u64> {
        self.offset..self.offset + self.len
    }

    pub(crate) fn end(self) -> u64 {
        self.position + self.len
    }

    /// How many pages it touches.
    pub(crate) fn page_count(self) -> usize {
        (self.end().div_ceil(PAGE) - self.position / PAGE) as usize
    }

    /// How many of its bytes an object of `size` has.
    pub(crate) fn share_of(self, size: u64) -> u64 {
        size.saturating_sub(self.offset).min(self.len)
    }
}

impl Layout {
    /// One without components.
    pub(crate) fn new(description: Vec<u8>, standing: Standing) -> Result<Self> {
        let standing = new_mutex!(standing)?;
        Ok(Self { description, components: Vec::new(), objects: Vec::new(), standing })
    }

    /// Checks a description. Only plain striping in whole pages is supported.
    pub(crate) fn decode<'a>(description: &'a [u8], name: &str) -> Result<mds::Layout<'a>> {
        let is_paged = |layout: &mds::Layout<'_>| u64::from(layout.stripe_size) % PAGE == 0;
        let layout = mds::Layout::decode(description);
        layout.and_then(|it| Some(it).filter(is_paged).ok_or(EOPNOTSUPP)).inspect_err(|_| {
            error!("{name}: its layout is not supported; only plain striping is");
        })
    }

    /// The one that the metadata target has described.
    pub(crate) fn open(
        found: mdc::LockedLayout,
        targets: &Targets,
        file: &Arc<FileCache>,
    ) -> Result<Self> {
        let mut layout = Self::new(Vec::from_slice(&found.bytes)?, Standing::Locked(found.lock))?;
        if !found.bytes.is_empty() {
            let plain = Self::decode(&found.bytes, &file.name)?;
            layout.extend(
                MAX_SIZE + 1,
                &targets.stripes(&plain)?,
                plain.stripe_size / PAGE as u32,
                file,
            )?;
        }
        Ok(layout)
    }

    /// Adds a component that reaches to byte `end`, whose `stripes` get `pages_per_turn` each in turn.
    pub(crate) fn extend(
        &mut self,
        end: u64,
        stripes: &[Stripe],
        pages_per_turn: u32,
        file: &Arc<FileCache>,
    ) -> Result {
        let extent = self.components.last().map_or(0, |last| last.extent.end)..end;
        let geometry = Geometry::new(stripes.len(), pages_per_turn)?;
        let first_object = self.objects.len();
        for (index, Stripe { client, object }) in (0..).zip(stripes) {
            let placement = Placement { geometry, index, extent: extent.clone() };
            self.objects.push(client.attach(*object, file.clone(), placement)?)?;
        }
        self.components.push(Component { extent, geometry, first_object })
    }

    /// Whether `description` puts the data in the same places.
    pub(crate) fn matches(&self, description: &[u8]) -> bool {
        match (mds::Layout::decode(&self.description), mds::Layout::decode(description)) {
            (Ok(ours), Ok(theirs)) => ours == theirs,
            // A layout is taken away only with its file.
            _ => description.is_empty(),
        }
    }

    /// Whether it is sure to be the file's at this moment.
    pub(crate) fn is_certain(&self) -> bool {
        match &*self.standing.lock() {
            Standing::Fixed => true,
            Standing::Locked(lock) => lock.is_certain(),
            Standing::Outdated => false,
        }
    }

    /// Cuts `bytes` of the file into pieces, as far as components have them.
    pub(crate) fn pieces(&self, bytes: Range<u64>) -> impl Iterator<Item = Piece> + Send + '_ {
        let mut position = bytes.start;
        core::iter::from_fn(move || {
            let component = self.components.iter().find(|it| it.extent.contains(&position))?;
            let (stripe, offset, in_a_row) = component.geometry.locate(position);
            let left = bytes.end.min(component.extent.end).min(MAX_SIZE).saturating_sub(position);
            let len = left.min(in_a_row).min(TRANSFER - position % TRANSFER);
            let piece = Piece { object: component.first_object + stripe, position, offset, len };
            position += len;
            (len > 0).then_some(piece)
        })
    }

    /// The size of the file, if its objects have `sizes`.
    pub(crate) fn size_from(&self, sizes: impl Iterator<Item = u64>) -> Result<u64> {
        let mut ends =
            self.objects.iter().zip(sizes).map(|(it, size)| it.placement().file_size(size));
        ends.try_fold(0, |longest, end| Ok(end?.max(longest)))
    }
}
