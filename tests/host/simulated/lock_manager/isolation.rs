// SPDX-License-Identifier: GPL-2.0

//! A client that has learnt another's names and handles can do nothing with them.

use super::*;
use ptlrpc::Reply;
use std::{cell::Cell, rc::Rc};

/// A client without a lock cache, which sends what the test likes.
struct BareClient(Machine, Arc<Import>);

impl BareClient {
    fn new(site: &mut Site, name: Option<Uuid>) -> Self {
        let (machine, import, tasks) = site.import_as("ptlrpc", name);
        site.keep(&machine, tasks);
        site.bench.pass(1);
        Self(machine, import)
    }

    fn call(&self, request: impl FnOnce() -> Request) -> Reply {
        let import = self.1.clone();
        self.0.enter(|| {
            let request = request();
            block_on(async move { import.call_in_any_epoch(&request).await }).unwrap().unwrap()
        })
    }

    /// Returns the target's handle for the lock.
    fn lock(&self, resource: ResourceName) -> Handle {
        let wanted = Description { resource, claim: WRITE, is_granted: false };
        let reply = self.call(|| {
            let segments = Segments::of(&LockRequest::new(0, &wanted, [Handle(1), Handle(0)]));
            Request::new(Opcode::LDLM_ENQUEUE, ost::REQUESTS, segments.unwrap())
        });
        Handle(reply.message.field::<LockReply>(0).unwrap().handle.get())
    }

    fn cancel(&self, lock: Handle) {
        let segments = || LockRequest::cancel(&[lock]).unwrap();
        self.call(|| Request::new(Opcode::LDLM_CANCEL, wire::CANCELS, segments()));
    }

    fn export(&self, site: &Site) -> [u8; 8] {
        let export = || site.target.export_of(self.1.spec().client).unwrap().handle();
        site.server.enter(export).0.to_le_bytes()
    }
}

#[test]
fn only_its_holder_can_cancel_a_lock() {
    let mut site = Site::new();
    let [holder, stranger] = [(); 2].map(|()| BareClient::new(&mut site, None));
    let lock = holder.lock(PARENT);
    stranger.lock(CHILD);
    stranger.cancel(lock);
    assert_eq!(site.lock_count(), "2");
    holder.cancel(lock);
    assert_eq!(site.lock_count(), "1");
}

#[test]
fn an_export_serves_no_other_node_than_its_own() {
    let mut site = Site::new();
    let [holder, stranger] = [(); 2].map(|()| BareClient::new(&mut site, None));
    let (lock, own, stolen) = (holder.lock(PARENT), stranger.export(&site), holder.export(&site));
    let is_forged = Rc::new(Cell::new(false));
    let forged = is_forged.clone();
    site.bench.0.set_tamperer(Some(Box::new(move |bytes| {
        if let Some(at) = bytes.windows(8).position(|it| it == own).filter(|_| !forged.get()) {
            bytes[at..at + 8].copy_from_slice(&stolen);
            forged.set(true);
        }
    })));
    stranger.cancel(lock);
    assert!(is_forged.get());
    assert_eq!(site.lock_count(), "1");
}

#[test]
fn a_connect_in_anothers_name_is_refused_and_disturbs_nothing() {
    let mut site = Site::new();
    let holder = BareClient::new(&mut site, None);
    let lock = holder.lock(PARENT);
    let stranger = BareClient::new(&mut site, Some(holder.1.spec().client));
    events(&holder.0, "");
    // By then it has connected more often than the holder, so that does not tell them apart.
    site.bench.pass(120);
    assert_eq!(events(&stranger.0, "import.connected"), []);
    assert_eq!(site.lock_count(), "1");
    holder.cancel(lock);
    assert_eq!(site.lock_count(), "0");
    assert_eq!(events(&holder.0, "import."), []);
}
