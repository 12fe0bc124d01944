// SPDX-License-Identifier: GPL-2.0

//! Choosing the CPU that a task runs on.
//!
//! A request is a chain of tasks, each of which wakes the next and then waits. On the same CPU that
//! costs no switch of threads, as one worker takes them in turn. So the first task that a CPU wakes
//! stays there, and any further ones are dealt out.

use super::{bindings, extra};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use kernel::{cpu::CpuId, sync::rcu};

/// What a CPU has done with the tasks that it woke, in a cache line of its own.
#[repr(align(64))]
struct Dealer {
    /// Whether it has kept one since it last started one.
    has_next: AtomicBool,
    /// Where it has sent the latest of the others.
    last: AtomicU32,
}

/// These are only hints, so CPUs may share one, and a caller may be preempted and moved.
static DEALERS: [Dealer; 128] =
    [const { Dealer { has_next: AtomicBool::new(false), last: AtomicU32::new(0) } }; 128];

fn dealer_of(cpu: u32) -> &'static Dealer {
    &DEALERS[cpu as usize % DEALERS.len()]
}

/// The CPU for a task that is being woken. Safe in any context.
pub(super) fn choose() -> u32 {
    let here = CpuId::current().as_u32();
    let dealer = dealer_of(here);
    if !dealer.has_next.swap(true, Relaxed) {
        return here;
    }
    let _mask_stays = rcu::read_lock();
    // `cpumask_any_and_distribute` would do this too, but only with preemption off.
    // SAFETY: Both masks are valid while RCU is held, and `last` is a possible CPU. Isolated CPUs
    // are left to their applications.
    let next = unsafe {
        let allowed = extra::housekeeping_cpumask(extra::hk_type_HK_TYPE_DOMAIN);
        let last = dealer.last.load(Relaxed) as i32;
        extra::cpumask_next_and_wrap(last, allowed, &raw const bindings::__cpu_online_mask)
    };
    let next = CpuId::from_u32(next).map_or(here, |cpu| cpu.as_u32());
    dealer.last.store(next, Relaxed);
    next
}

/// A task is starting on this CPU.
pub(super) fn note_start() {
    dealer_of(CpuId::current().as_u32()).has_next.store(false, Relaxed);
}
