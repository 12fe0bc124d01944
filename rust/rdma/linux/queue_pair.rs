// SPDX-License-Identifier: GPL-2.0

//! An established connection.

use super::{
    check,
    id::{Events, Id},
    memory::{Exposed, MappedPage, Region},
    queues::{receive_callback, Queues},
    verbs,
    work::Work,
};
use crate::{Completion, Options, Window, MAX_MESSAGE};
use core::{mem, ptr};
use libcfs::{
    collections::Deque,
    payload::{Buffer, Payload, PAGE_SIZE},
    prelude::*,
};

/// One end of a connection. Sends, writes and revocations take effect in the order of the calls.
///
/// After any error it is good only for dropping, which disconnects, and sleeps until the device
/// has let go of all memory.
pub struct QueuePair(Box<Resources>);

/// # Invariants
///
/// All memory that the device may touch is held here. `posted` is what the send queue holds, and
/// `receives` from `next_receive` round is what the receive queue holds.
struct Resources {
    posted: Deque<Work>,
    unposted: Deque<Work>,
    receives: Vec<MappedPage>,
    next_receive: usize,
    exposed: Vec<Exposed>,
    revoked: Deque<Exposed>,
    idle_regions: Vec<Region>,
    /// Last, as the others need its domain and its device.
    queues: Queues,
}

// SAFETY: Verbs objects and DMA mappings belong to no thread.
unsafe impl Send for Resources {}

enum Progress {
    Work,
    Receive(u32),
}

impl QueuePair {
    pub(super) fn new(id: Id, options: Options) -> Result<Self> {
        let mut this = new_box(Resources {
            posted: Deque::new(),
            unposted: Deque::new(),
            receives: Vec::new(),
            next_receive: 0,
            exposed: Vec::new(),
            revoked: Deque::new(),
            idle_regions: Vec::new(),
            queues: Queues::new(id, options.receives)?,
        })?;
        for index in 0..options.receives as usize {
            let page = MappedPage::sink(this.queues.domain, MAX_MESSAGE)?;
            this.receives.push(page)?;
            this.post_receive(index)?;
        }
        Ok(Self(this))
    }

    pub(super) fn id(&self) -> &Id {
        &self.0.queues.id
    }

    /// Sends `message`, which is not empty. [`Completion::Sent`] follows.
    pub fn send(&mut self, message: &[u8]) -> Result {
        if message.len() > MAX_MESSAGE {
            return Err(EMSGSIZE);
        }
        let page = MappedPage::copy_of(self.0.queues.domain, message)?;
        self.0.submit(Work::Send(page))
    }

    /// Writes `payload` into the peer's memory. Its pages are not copied.
    pub fn write(&mut self, payload: &Payload, mut window: Window) -> Result {
        let Queues { domain, limits, .. } = self.0.queues;
        let (mut pages, mut left) = (Vec::new(), payload.len());
        for chunk in payload.chunks() {
            for bytes in chunk.bytes.chunks(PAGE_SIZE) {
                pages.push(match chunk.page {
                    Some((page, at)) => {
                        MappedPage::source(domain, page.clone(), at..at + bytes.len())?
                    }
                    None => MappedPage::copy_of(domain, bytes)?,
                })?;
                left -= bytes.len();
                if left == 0 || pages.len() == limits.elements {
                    let len: usize = pages.iter().map(MappedPage::len).sum();
                    self.0.submit(Work::Write(mem::take(&mut pages), window))?;
                    window.address = window.address.wrapping_add(len as u64);
                }
            }
        }
        Ok(())
    }

    /// Lets the peer write into `buffer`, which is not empty, once a later message has told it where.
    pub fn expose(&mut self, buffer: Buffer) -> Result<Window> {
        let (domain, this) = (self.0.queues.domain, &mut *self.0);
        let region = this.idle_regions.pop().map_or_else(|| Region::new(domain), Ok)?;
        let exposed = Exposed::new(domain, region, buffer)?;
        let (window, registration) = (exposed.window, Work::register(&exposed));
        this.exposed.push(exposed)?;
        this.submit(registration).map(|()| window)
    }

    /// Ends the peer's access through `window`. [`Completion::Revoked`] follows.
    pub fn revoke(&mut self, window: Window) -> Result {
        let this = &mut *self.0;
        // Neither push may fail, or the two queues would fall out of step.
        this.revoked.reserve()?;
        this.unposted.reserve()?;
        let exposed = this.exposed.take_first(|exposed| exposed.window == window).ok_or(ENOENT)?;
        this.revoked.push_back(exposed)?;
        this.submit(Work::Invalidate(window.key))
    }

    /// Waits for something to finish. Nothing is lost by giving up the wait.
    pub async fn next_completion(&mut self) -> Result<Completion> {
        let this = &mut *self.0;
        loop {
            let index = this.next_receive;
            let progress = move |events: &mut Events| {
                if events.finished_work > 0 {
                    events.finished_work -= 1;
                    return Some(Ok(Progress::Work));
                }
                let receive = events.received[index].take().map(Progress::Receive);
                receive.map(Ok).or(events.failure.map(Err))
            };
            let events = this.queues.id.context();
            let completion = match events.wait_for(progress).await? {
                Progress::Work => this.finish_work()?,
                Progress::Receive(len) => Some(this.finish_receive(len)?),
            };
            if let Some(completion) = completion {
                return Ok(completion);
            }
        }
    }
}

impl Resources {
    fn submit(&mut self, work: Work) -> Result {
        self.unposted.push_back(work)?;
        self.fill_send_queue()
    }

    fn fill_send_queue(&mut self) -> Result {
        while self.posted.len() < self.queues.limits.sends {
            let Some(work) = self.unposted.front() else { break };
            self.posted.reserve()?;
            // SAFETY: The queue has room, and so has `posted`, which keeps the work.
            unsafe { work.post(self.queues.pair()) }?;
            self.unposted.pop_front().map_or(Ok(()), |work| self.posted.push_back(work))?;
        }
        Ok(())
    }

    fn finish_work(&mut self) -> Result<Option<Completion>> {
        let completion = match self.posted.pop_front().ok_or(EIO)? {
            Work::Send(_) => Some(Completion::Sent),
            Work::Write(..) | Work::Register(..) => None,
            Work::Invalidate(_) => {
                let exposed = self.revoked.pop_front().ok_or(EIO)?;
                // SAFETY: Invalidations complete in the order of `revoked`.
                let (region, buffer) = unsafe { exposed.into_parts() }?;
                self.idle_regions.push(region)?;
                Some(Completion::Revoked(buffer))
            }
        };
        self.fill_send_queue().map(|()| completion)
    }

    fn finish_receive(&mut self, len: u32) -> Result<Completion> {
        let index = self.next_receive;
        self.next_receive = (index + 1) % self.receives.len();
        // SAFETY: The request for this buffer has completed.
        let message = unsafe { self.receives[index].read(len as usize) };
        // A gap in the ring would make every later completion name the wrong buffer.
        self.post_receive(index).inspect_err(|&error| self.abandon(error))?;
        message.map(Completion::Received)
    }

    fn post_receive(&self, index: usize) -> Result {
        let mut element = self.receives[index].element();
        let mut request =
            verbs::ib_recv_wr { sg_list: &mut element, num_sge: 1, ..Default::default() };
        request.__bindgen_anon_1.wr_cqe = receive_callback();
        // SAFETY: The queue pair is alive, with room for each buffer, and goes before they do.
        check(unsafe { verbs::ib_post_recv(self.queues.pair(), &request, ptr::null_mut()) })
    }

    /// Makes the device give up all buffers, and forgets what has arrived.
    fn abandon(&mut self, error: Error) {
        // SAFETY: The queue pair is alive, nothing else posts to it, and each queue has room.
        unsafe { verbs::ib_drain_qp(self.queues.pair()) };
        let mut events = self.queues.id.context().lock();
        events.received.fill(None);
        events.failure.get_or_insert(error);
    }
}

impl Drop for Resources {
    fn drop(&mut self) {
        self.queues.stop();
    }
}
