// SPDX-License-Identifier: GPL-2.0

//! A doubly linked list inside one array.

use crate::prelude::*;
use core::num::NonZeroU32;

/// One more than the index of a node, so that a link takes four bytes.
#[derive(Clone, Copy, PartialEq)]
struct Index(NonZeroU32);

impl Index {
    #[inline]
    fn new(index: usize) -> Option<Self> {
        NonZeroU32::new(u32::try_from(index + 1).ok()?).map(Self)
    }

    #[inline]
    fn get(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Where an item is in its [`List`]. It cannot be copied, so it never outlives the item.
pub struct Position(Index);

struct Node<T> {
    item: Option<T>,
    previous: Option<Index>,
    next: Option<Index>,
}

/// A list in which any item can be removed or moved to the back in constant time.
pub struct List<T> {
    nodes: Vec<Node<T>>,
    front: Option<Index>,
    back: Option<Index>,
    /// Unused nodes, chained through `next`.
    free: Option<Index>,
    len: usize,
}

impl<T> List<T> {
    /// An empty list, which owns no memory.
    pub const fn new() -> Self {
        Self { nodes: Vec::new(), front: None, back: None, free: None, len: 0 }
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends `item`.
    pub fn push_back(&mut self, item: T) -> Result<Position> {
        let index = match self.free {
            Some(index) => index,
            None => {
                let index = Index::new(self.nodes.len()).ok_or(ENOMEM)?;
                self.nodes.push(Node { item: None, previous: None, next: None })?;
                index
            }
        };
        self.free = self.nodes[index.get()].next;
        self.nodes[index.get()].item = Some(item);
        self.link_at_back(index);
        self.len += 1;
        Ok(Position(index))
    }

    /// Removes the item at `position`.
    pub fn remove(&mut self, position: Position) -> Option<T> {
        let item = self.nodes.get_mut(position.0.get())?.item.take()?;
        self.unlink(position.0);
        self.nodes[position.0.get()].next = self.free.replace(position.0);
        self.len -= 1;
        Some(item)
    }

    /// Makes the item at `position` the last, and returns it.
    pub fn move_to_back(&mut self, position: &Position) -> Option<&mut T> {
        self.nodes.get(position.0.get())?.item.as_ref()?;
        self.unlink(position.0);
        self.link_at_back(position.0);
        self.nodes[position.0.get()].item.as_mut()
    }

    /// Whether the item at `position` is the first.
    pub fn is_front(&self, position: &Position) -> bool {
        self.front == Some(position.0)
    }

    /// The first item.
    pub fn front(&self) -> Option<&T> {
        self.iter().next()
    }

    /// The items, first to last.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        core::iter::successors(self.front, |&index| self.nodes[index.get()].next)
            .filter_map(|index| self.nodes[index.get()].item.as_ref())
    }

    fn link_at_back(&mut self, index: Index) {
        let previous = self.back.replace(index);
        self.nodes[index.get()].previous = previous;
        self.nodes[index.get()].next = None;
        match previous {
            Some(previous) => self.nodes[previous.get()].next = Some(index),
            None => self.front = Some(index),
        }
    }

    fn unlink(&mut self, index: Index) {
        let Node { previous, next, .. } = self.nodes[index.get()];
        match previous {
            Some(previous) => self.nodes[previous.get()].next = next,
            None => self.front = next,
        }
        match next {
            Some(next) => self.nodes[next.get()].previous = previous,
            None => self.back = previous,
        }
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_the_order_of_an_array_that_is_treated_alike() {
        let mut random = fastrand::Rng::with_seed(2);
        let (mut list, mut model) = (List::new(), std::vec::Vec::new());
        for item in 0..3_000 {
            if model.is_empty() || random.u8(..100) < 36 {
                model.push((item, list.push_back(item).unwrap()));
            } else {
                let (item, position) = model.remove(random.usize(..model.len()));
                if random.bool() {
                    assert_eq!(list.remove(position), Some(item));
                } else {
                    assert_eq!(list.move_to_back(&position).copied(), Some(item));
                    model.push((item, position));
                }
            }
            assert_eq!(list.len(), model.len());
            assert!(list.iter().eq(model.iter().map(|(item, _)| item)));
        }
    }
}
