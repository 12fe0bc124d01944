// SPDX-License-Identifier: GPL-2.0

//! What mounted clients ask of the targets, in requests that are put together here.

use super::*;
use ldlm::{
    bits,
    wire::{self, Description, LockReply, LockRequest},
    Claim, Mode,
};
use libcfs::{alloc, error::code::*, payload::Payload, text::Text};
use obdclass::{Handle, Uuid};
use ptlrpc::{
    wire::{
        mds::{
            self,
            intent::{Open, Outcome},
            query::Statfs,
            Inode, Layout, LayoutWish, NewTime,
        },
        ost::{self, IoExtent, IoRequest, ObjectId, Times},
        Opcode, Segments,
    },
    Bulk, Import, ImportSpec, Reply, Request,
};

/// A connection with no client on top.
struct Connection<'a>(&'a Node, alloc::Arc<Import>, Scope);

impl<'a> Connection<'a> {
    fn new(node: &'a Node, target: &str) -> Self {
        let (nid, channel, connect, disconnect) = match target {
            MDT => ("10.16.0.2", mds::REQUESTS, Opcode::MDS_CONNECT, Opcode::MDS_DISCONNECT),
            _ => (SERVER, ost::REQUESTS, Opcode::OST_CONNECT, Opcode::OST_DISCONNECT),
        };
        node.0.enter(|| {
            let (client, target) = (Uuid::random().unwrap(), Uuid::of_target(target).unwrap());
            let (name, nids) = (Text::new(), ImportSpec::parse_nids(nid).unwrap());
            let spec = ImportSpec { name, client, target, nids, channel, connect, disconnect };
            let import = Import::new(module::find().unwrap(), spec).unwrap();
            let this = Self(node, import, Scope::new().unwrap());
            Import::start(&this.1, &this.2, super::super::rpc::Indifferent).unwrap();
            this
        })
    }

    fn send(&self, request: Request) -> Result<Reply> {
        let import = self.1.clone();
        self.0.try_run(|_| async move { import.call(import.epoch(), &request).await })
    }

    fn request(&self, opcode: Opcode, segments: Result<Segments>) -> Request {
        Request::new(opcode, self.1.spec().channel, segments.unwrap())
    }

    /// Opens `file` by its FID, and returns the stripe size and the targets that it then has.
    fn set_layout(&self, file: Fid, wish: LayoutWish) -> Result<(u32, Vec<u32>)> {
        let (wish, claim) = (wish.encode()?, Claim::on_bits(Mode::ConcurrentRead, bits::LOOKUP));
        let open = Open {
            who: *ROOT,
            time: 1,
            place: None,
            fid: file,
            flags: flags::WRITE | flags::OWN_LAYOUT,
            mode: 0,
            earlier_handle: 0,
            earlier_layout: &wish,
        };
        let lock = Description { resource: file.into(), claim, is_granted: false };
        let lock = Segments::of(&LockRequest::new(wire::HAS_INTENT, &lock, [Handle(1); 2]))?;
        let reply = self.send(self.request(Opcode::LDLM_ENQUEUE, open.encode(lock)).modifying())?;
        Outcome(reply.message.field::<LockReply>(0)?.intent_results.map(Into::into)).check()?;
        let inode = Inode::decode(&reply.message)?;
        let Layout { stripe_size, stripes } = Layout::decode(&inode.layout)?;
        let mut objects: Vec<_> = stripes.iter().map(|it| it.object().0).collect();
        objects.push(file.words());
        assert_eq!(std::collections::BTreeSet::from_iter(&objects).len(), stripes.len() + 1);
        Ok((stripe_size, stripes.iter().map(|it| it.target()).collect()))
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.0 .0.enter(|| self.2.cancel());
    }
}

#[test]
fn an_open_gets_the_layout_that_it_asks_for_or_the_reason_why_not() {
    let fs = FileSystem::new();
    let node = fs.client(1);
    [2, 5].iter().for_each(|index| fs.set("add_ost", &format!("{index} {TARGET}-osc-MDT0000")));
    let mdt = Connection::new(&node, MDT);
    let [first, second] =
        ["a", "b"].map(|name| node.run(|it| async move { make(&it, top(name)).await }));
    let wish =
        LayoutWish { stripe_size: Some(1 << 16), stripe_count: Some(2), first_target: Some(5) };
    assert_eq!(mdt.set_layout(first, LayoutWish { first_target: Some(1), ..wish }), Err(EINVAL));
    assert_eq!(mdt.set_layout(first, LayoutWish { stripe_size: Some(4096), ..wish }), Err(EINVAL));
    assert_eq!(mdt.set_layout(first, wish), Ok((1 << 16, vec![5, 0])));
    assert_eq!(mdt.set_layout(first, wish), Err(EEXIST));
    let all = LayoutWish { stripe_size: None, stripe_count: Some(u16::MAX), first_target: Some(2) };
    assert_eq!(mdt.set_layout(second, all), Ok((1 << 20, vec![2, 5, 0])));
}

#[test]
fn a_writer_can_truncate_and_touch_a_file_that_it_does_not_own_or_has_made_read_only() {
    let fs = FileSystem::new();
    fs.client(1).run(|client| async move {
        let (user, grow) =
            (&Credentials::user(5, 5), AttributeChanges { size: Some(9), ..Default::default() });
        client.setattr(ROOT, Fid::ROOT, chmod(0o777)).await?;
        let own = client.open(user, top("own"), NEW_FILE, 0o444).await?;
        let fid = own.inode.attributes.fid;
        client.setattr(user, fid, grow).await?;
        own.close().await?;
        assert_eq!(client.setattr(user, fid, grow).await.err(), Some(EACCES));

        let shared = client.mknod(ROOT, top("shared"), mode::REGULAR | 0o4666, 0).await?;
        assert_eq!(client.setattr(user, shared.fid, chmod(0o777)).await.err(), Some(EPERM));
        client.setattr(user, shared.fid, chmod(0o666)).await?;
        let at = |time| AttributeChanges { mtime: Some(NewTime::At(time)), ..grow };
        assert_eq!(client.setattr(user, shared.fid, at(shared.ctime - 9)).await.err(), Some(EPERM));
        client.setattr(user, shared.fid, at(shared.ctime)).await?;
        // Without objects, its size would have nowhere to go.
        Layout::decode(&client.lookup(ROOT, top("shared")).await?.layout).map(drop)
    });
}

#[test]
fn a_touch_and_a_truncate_tell_the_target_the_present_time() {
    let fs = FileSystem::new();
    fs.client(1).run(|client| async move {
        let fid = client.mknod(ROOT, top("file"), mode::REGULAR | 0o644, 0).await?.fid;
        let date = |time| AttributeChanges { mtime: Some(time), ..Default::default() };
        for change in [date(NewTime::Now), AttributeChanges { size: Some(9), ..Default::default() }]
        {
            client.setattr(ROOT, fid, date(NewTime::At(i32::MAX.into()))).await?;
            let changed = client.setattr(ROOT, fid, change).await?;
            assert_eq!(changed.mtime, changed.ctime);
        }
        Ok(())
    });
}

#[test]
fn an_object_has_the_times_of_its_latest_change_and_takes_space_until_it_is_destroyed() {
    let fs = FileSystem::new();
    let (node, object) = (fs.client(1), ObjectId::numbered(9));
    let ost = Connection::new(&node, TARGET);
    let times = |mtime, ctime| Times { mtime: Some(mtime), atime: None, ctime: Some(ctime) };
    let send = |opcode, attributes: ost::Attributes| {
        ost.send(ost.request(opcode, Segments::of(&attributes)).modifying()).unwrap()
    };
    let write = |times| {
        let segments =
            IoRequest { object, extents: &[IoExtent::new(0, 8192, ost::IoFlags::ASYNC)] }
                .encode(ost::Attributes::naming(object).with_times(times), &[]);
        let data = Payload::from_bytes(alloc::Vec::filled(1, 8192).unwrap()).unwrap();
        let request = ost.request(Opcode::OST_WRITE, segments).modifying();
        ost.send(request.with_bulk(ost::BULK_PORTAL, Bulk::Source(data))).unwrap();
    };
    let glimpse = || {
        let import = ost.1.clone();
        let value = node.run(|_| async move { ldlm::glimpse(&import, object.into()).await });
        (value.size.get(), value.mtime.get(), value.ctime.get())
    };
    let free = || {
        let request = Request::new(Opcode::OST_STATFS, ost::STATFS, Segments::default());
        ost.send(request).unwrap().message.field::<Statfs>(0).unwrap().free_blocks.get()
    };
    let (named, at_first) = (ost::Attributes::naming(object), free());
    write(times(100, 100));
    assert!(glimpse() == (8192, 100, 100) && free() <= at_first - 2);
    send(Opcode::OST_SETATTR, named.with_times(times(-5, 200)));
    write(times(150, 150));
    write(Times::default());
    assert_eq!(glimpse(), (8192, -5, 200));
    send(Opcode::OST_PUNCH, ost::Attributes::rest_of(object, 7).with_times(times(300, 300)));
    let stored = send(Opcode::OST_GETATTR, named).message.field::<ost::Attributes>(0).unwrap();
    assert_eq!((stored.size.get(), stored.times().mtime), (7, Some(300)));
    send(Opcode::OST_DESTROY, named);
    assert_eq!((glimpse(), free()), ((0, 0, 0), at_first));
}

#[test]
#[ignore = "takes too long for every run"]
fn a_directory_of_a_hundred_thousand_entries_lists_completely_after_a_restart() {
    let fs = FileSystem::new();
    let (node, all) = (fs.client(1), (0..100_000).map(|index| format!("{index:06}")));
    let made = all.clone();
    node.run(|client| async move {
        for name in made {
            make(&client, top(&name)).await?;
        }
        Ok(())
    });
    fs.crash();
    assert!(node.run(|it| async move { names(&it, Fid::ROOT).await }).into_iter().eq(all));
}
