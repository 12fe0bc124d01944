// SPDX-License-Identifier: GPL-2.0

//! An interval tree: a balanced search tree in which each node knows how far its subtree reaches.
//!
//! The caller allocates the nodes, so moving one from tree to tree cannot fail. Recursion is no
//! deeper than the tree, which for a billion nodes has 43 levels.

use crate::Extent;
use core::cmp::Ordering;
use libcfs::prelude::*;

const LOWER: usize = 0;
const HIGHER: usize = 1;

pub(super) struct Node<T> {
    pub(super) item: T,
    /// May change only while the node is in no tree.
    pub(super) extent: Extent,
    /// Its order tells apart, and ranks, nodes that start at the same byte. That is below 2^56 and
    /// shares a word with the subtree's height, so that a node with a pointer takes 64 bytes.
    order_and_height: u64,
    children: [Intervals<T>; 2],
    /// These two also describe the subtree.
    last_end: u64,
    first_order: u64,
}

impl<T> Node<T> {
    pub(super) fn new(item: T, extent: Extent, order: u64) -> Result<Box<Self>> {
        let children = [Intervals::new(), Intervals::new()];
        let order_and_height = order << u8::BITS;
        new_box(Self { item, extent, order_and_height, children, last_end: 0, first_order: 0 })
    }

    pub(super) fn key(&self) -> (u64, u64) {
        (self.extent.start, self.order())
    }

    fn order(&self) -> u64 {
        self.order_and_height >> u8::BITS
    }

    fn summarise(&mut self) {
        let height = self.children[LOWER].height().max(self.children[HIGHER].height()) + 1;
        self.order_and_height = (self.order() << u8::BITS) | u64::from(height);
        (self.last_end, self.first_order) = (self.extent.end, self.order());
        for child in self.children.iter().filter_map(|child| child.0.as_ref()) {
            self.last_end = self.last_end.max(child.last_end);
            self.first_order = self.first_order.min(child.first_order);
        }
    }

    /// By how many levels `side` is the taller.
    fn lean(&self, side: usize) -> u8 {
        self.children[side].height().saturating_sub(self.children[1 - side].height())
    }
}

pub(super) struct Intervals<T>(Option<Box<Node<T>>>);

impl<T> Intervals<T> {
    pub(super) const fn new() -> Self {
        Self(None)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn insert(&mut self, node: Box<Node<T>>) {
        match &mut self.0 {
            Some(root) => {
                let side = usize::from(node.key() > root.key());
                root.children[side].insert(node);
            }
            None => self.0 = Some(node),
        }
        self.rebalance();
    }

    pub(super) fn remove(&mut self, key: (u64, u64)) -> Option<Box<Node<T>>> {
        let root = self.0.as_mut()?;
        let removed = match key.cmp(&root.key()) {
            Ordering::Less => root.children[LOWER].remove(key),
            Ordering::Greater => root.children[HIGHER].remove(key),
            Ordering::Equal => self.remove_root(),
        };
        self.rebalance();
        removed
    }

    /// Of the nodes that overlap `extent` and have an order below `before`, the one that starts
    /// highest and `is_wanted`.
    pub(super) fn find(
        &self,
        extent: Extent,
        before: u64,
        is_wanted: &mut impl FnMut(&Node<T>) -> bool,
    ) -> Option<&Node<T>> {
        let root = self.0.as_deref()?;
        if root.last_end < extent.start || root.first_order >= before {
            return None;
        }
        if root.extent.start <= extent.end {
            if let Some(found) = root.children[HIGHER].find(extent, before, is_wanted) {
                return Some(found);
            }
            if root.extent.end >= extent.start && root.order() < before && is_wanted(root) {
                return Some(root);
            }
        }
        root.children[LOWER].find(extent, before, is_wanted)
    }

    /// The widest extent around `extent` that touches no node, if `extent` itself touches none.
    pub(super) fn gap_around(&self, extent: Extent) -> Option<Extent> {
        let (mut gap, mut tree) = (Extent::ALL, self);
        while let Some(node) = tree.0.as_deref() {
            if node.extent.start > extent.end {
                gap.end = node.extent.start - 1;
                tree = &node.children[LOWER];
            } else {
                let lower = node.children[LOWER].0.as_ref().map_or(0, |lower| lower.last_end);
                let reach = node.extent.end.max(lower);
                gap.start = gap.start.max((reach < extent.start).then(|| reach + 1)?);
                tree = &node.children[HIGHER];
            }
        }
        Some(gap)
    }

    /// The narrowest extent that contains every node.
    pub(super) fn hull(&self) -> Option<Extent> {
        let root = self.0.as_deref()?;
        let first = core::iter::successors(Some(root), |node| node.children[LOWER].0.as_deref());
        Some(Extent { start: first.last()?.extent.start, end: root.last_end })
    }

    fn height(&self) -> u8 {
        self.0.as_ref().map_or(0, |root| root.order_and_height as u8)
    }

    fn remove_root(&mut self) -> Option<Box<Node<T>>> {
        let mut root = self.0.take()?;
        let [lower, mut higher] = core::mem::replace(&mut root.children, [Self(None), Self(None)]);
        self.0 = match higher.remove_first() {
            Some(mut heir) => {
                heir.children = [lower, higher];
                Some(heir)
            }
            None => lower.0,
        };
        Some(root)
    }

    fn remove_first(&mut self) -> Option<Box<Node<T>>> {
        let first = self.0.as_mut()?.children[LOWER].remove_first().or_else(|| {
            let mut root = self.0.take()?;
            self.0 = root.children[HIGHER].0.take();
            Some(root)
        });
        self.rebalance();
        first
    }

    fn rebalance(&mut self) {
        let Some(root) = &mut self.0 else { return };
        let Some(side) = [LOWER, HIGHER].into_iter().find(|&side| root.lean(side) > 1) else {
            return root.summarise();
        };
        let taller = &mut root.children[side];
        if taller.0.as_ref().is_some_and(|child| child.lean(1 - side) > 0) {
            taller.raise(1 - side);
        }
        self.raise(side);
    }

    /// Makes the root's child on `side` the root.
    fn raise(&mut self, side: usize) {
        let Some(mut child) = self.0.as_mut().and_then(|root| root.children[side].0.take()) else {
            return;
        };
        if let Some(root) = &mut self.0 {
            root.children[side].0 = child.children[1 - side].0.take();
            root.summarise();
        }
        child.children[1 - side].0 = self.0.take();
        child.summarise();
        self.0 = Some(child);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_like_a_search_of_every_interval_and_stays_balanced() {
        let random = &mut fastrand::Rng::with_seed(1);
        let any = |random: &mut fastrand::Rng| {
            let start = random.u64(..20_000);
            Extent { start, end: start + random.u64(..40) }
        };
        let (mut tree, mut model) = (Intervals::new(), std::vec::Vec::<(Extent, u64)>::new());
        for order in 0..4_000 {
            if model.is_empty() || random.u8(..100) < 65 {
                let extent = any(random);
                tree.insert(Node::new(order, extent, order).unwrap());
                model.push((extent, order));
            } else {
                let (extent, order) = model.swap_remove(random.usize(..model.len()));
                assert_eq!(tree.remove((extent.start, order)).unwrap().item, order);
            }
            let (probe, before) = (any(random), random.u64(..=order * 2));
            let touching = || model.iter().filter(|(extent, _)| extent.overlaps(probe));
            let expected = touching().filter(|it| it.1 < before).map(|it| (it.0.start, it.1)).max();
            assert_eq!(tree.find(probe, before, &mut |_| true).map(Node::key), expected);

            let ends = model.iter().map(|it| it.0.end + 1).filter(|&end| end <= probe.start);
            let starts = model.iter().map(|it| it.0.start).filter(|&start| start > probe.end);
            let (start, end) = (ends.max().unwrap_or(0), starts.min().map_or(!0, |it| it - 1));
            let gap = touching().next().is_none().then_some(Extent { start, end });
            assert_eq!(tree.gap_around(probe), gap);
            assert!(f64::from(tree.height()) <= 1.45 * (model.len() as f64 + 2.0).log2());
        }
    }
}
