// SPDX-License-Identifier: GPL-2.0

//! A first-in, first-out queue.

use crate::prelude::*;

/// A ring buffer that grows. Most queues never hold a second item, and so need no memory.
pub struct Deque<T> {
    /// `None` only if the ring is empty too.
    oldest: Option<T>,
    ring: Vec<Option<T>>,
    head: usize,
    /// The number of items in the ring.
    len: usize,
}

impl<T> Deque<T> {
    /// An empty queue, which owns no memory.
    pub const fn new() -> Self {
        Self { oldest: None, ring: Vec::new(), head: 0, len: 0 }
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        usize::from(self.oldest.is_some()) + self.len
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.oldest.is_none()
    }

    /// Makes sure that the next [`Self::push_back`] cannot fail.
    pub fn reserve(&mut self) -> Result {
        if self.oldest.is_some() && self.len == self.ring.len() {
            let more = self.len.max(1);
            self.ring.reserve(more)?;
            self.ring.rotate_left(self.head);
            self.head = 0;
            for _ in 0..more {
                self.ring.push(None)?;
            }
        }
        Ok(())
    }

    /// Adds the newest item.
    pub fn push_back(&mut self, item: T) -> Result {
        if self.oldest.is_none() {
            self.oldest = Some(item);
            return Ok(());
        }
        self.reserve()?;
        let tail = (self.head + self.len) % self.ring.len();
        self.ring[tail] = Some(item);
        self.len += 1;
        Ok(())
    }

    /// Drops the items for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        for _ in 0..self.len() {
            if let Some(item) = self.pop_front().filter(&mut keep) {
                // There is room: an item has just left.
                let _ = self.push_back(item);
            }
        }
    }

    /// The items, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let (wrapped, first) = self.ring.split_at(self.head);
        self.oldest.iter().chain(first.iter().chain(wrapped).flatten())
    }

    /// The oldest item.
    pub fn front(&self) -> Option<&T> {
        self.oldest.as_ref()
    }

    /// Removes the oldest item.
    pub fn pop_front(&mut self) -> Option<T> {
        let item = self.oldest.take()?;
        if self.len > 0 {
            self.oldest = self.ring[self.head].take();
            self.head = (self.head + 1) % self.ring.len();
            self.len -= 1;
        }
        Some(item)
    }
}

impl<T> Default for Deque<T> {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_like_the_standard_queue() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ours, mut model) = (Deque::new(), std::collections::VecDeque::new());
        for item in 0..10_000 {
            if random.u8(..100) < 55 {
                ours.push_back(item).unwrap();
                model.push_back(item);
            } else {
                assert_eq!(ours.pop_front(), model.pop_front());
            }
            assert_eq!((ours.len(), ours.front()), (model.len(), model.front()));
            assert!(ours.iter().eq(&model));
        }
    }
}
