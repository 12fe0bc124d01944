// SPDX-License-Identifier: GPL-2.0

//! Collections whose every allocation can fail.

mod deque;
mod list;

pub use crate::platform::map::Map;
pub use deque::Deque;
pub use list::{List, Position};
