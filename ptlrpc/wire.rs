// SPDX-License-Identifier: GPL-2.0

//! The wire formats of the RPC layer.

pub mod connect;
pub mod mds;
pub mod ost;
pub(crate) mod presence;

mod message;
mod opcode;

pub use message::{Body, Envelope, Kind, Message, Segments};
pub use opcode::Opcode;
