// SPDX-License-Identifier: GPL-2.0

//! Choosing the CPU that a task runs on.
//!
//! A request is a chain of tasks, each of which wakes the next and then waits. On the same CPU that
//! costs no switch of threads, as one worker takes them in turn. So the first task that a CPU wakes
//! stays there, and any further ones are dealt out.

use super::{bindings, extra};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::{cpu::CpuId, sync::rcu};

/// In a cache line of its own.
#[repr(align(64))]
struct Flag(AtomicBool);

/// Whether a CPU has kept a task since it last started one. This is only a hint, so CPUs may share one.
static HAS_NEXT: [Flag; 128] = [const { Flag(AtomicBool::new(false)) }; 128];

fn flag_of(cpu: u32) -> &'static AtomicBool {
    &HAS_NEXT[cpu as usize % HAS_NEXT.len()].0
}

/// The CPU for a task that is being woken. Safe in any context.
pub(super) fn choose() -> u32 {
    let here = CpuId::current().as_u32();
    if !flag_of(here).swap(true, Relaxed) {
        return here;
    }
    let _mask_stays = rcu::read_lock();
    // SAFETY: Both masks are valid while RCU is held. Isolated CPUs are left to their applications.
    let next = unsafe {
        let allowed = extra::housekeeping_cpumask(extra::hk_type_HK_TYPE_DOMAIN);
        bindings::cpumask_any_and_distribute(allowed, &raw const bindings::__cpu_online_mask)
    };
    CpuId::from_u32(next).map_or(here, |cpu| cpu.as_u32())
}

/// A task is starting on this CPU.
pub(super) fn note_start() {
    flag_of(CpuId::current().as_u32()).store(false, Relaxed);
}
