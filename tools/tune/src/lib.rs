// SPDX-License-Identifier: GPL-2.0

//! Checks a site's module parameters against each other. Documentation/tuning.md is its manual.
//!
//! The rules are those of section VII of Chris Horn's "Lustre Resiliency: Understanding Lustre
//! Message Loss and Tuning for Resiliency" (2015).

#![forbid(unsafe_code)]

pub mod input;
pub mod modprobe;
pub mod parameter;

mod advice;
mod command;
mod correct;
mod finding;
mod log;
mod node;
mod pitfalls;
mod rules;
mod site;
mod worst_case;

pub use advice::Advice;
pub use command::Arguments;
