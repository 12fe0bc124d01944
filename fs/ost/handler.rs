// SPDX-License-Identifier: GPL-2.0

//! The requests of an object target.

use crate::{target::ObjectTarget, Server, MAX_REQUEST};
use ldlm::{Extent, Namespace};
use libcfs::{
    payload::Payload,
    prelude::*,
    sync::{Permit, Semaphore},
};
use ptlrpc::{
    wire::{
        ost::{Attributes, IoRequest, BULK_PORTAL},
        Opcode, Segments,
    },
    Handler, Incoming, Response,
};
use zerocopy::little_endian::U32;

pub(crate) struct OstHandler(pub(crate) Arc<Server>);

impl Handler for OstHandler {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        let uuid = request.export()?.target().uuid();
        let target = self.0.targets.lock().get(&uuid).cloned().ok_or(ENOTCONN)?;
        match request.opcode() {
            Opcode::LDLM_ENQUEUE => Namespace::enqueue(&target.locks, request),
            Opcode::OST_READ => target.read(request, &self.0.transfers).await,
            Opcode::OST_WRITE => target.write(request, &self.0.transfers).await,
            // A write to memory is as lasting as it will ever be.
            Opcode::OST_SYNC => {
                let object = request.message.field::<Attributes>(0)?.object();
                Segments::of(&Attributes::naming(object)).map(Response::new)
            }
            _ => Err(EOPNOTSUPP),
        }
    }
}

impl ObjectTarget {
    async fn read(&self, request: &Incoming, transfers: &Semaphore) -> Result<Response> {
        let io = self.begin_io(request)?;
        let _room = room_for(&io, transfers).await;
        let data = self.store.read(io.object, io.extents)?;
        let len = data.len();
        let response = Response::new(Segments::of(&Attributes::naming(io.object))?.and(b"")?);
        if len > 0 {
            request.send_bulk(BULK_PORTAL, data).await?;
        }
        Ok(response.with_count(len))
    }

    async fn write(&self, request: &Incoming, transfers: &Semaphore) -> Result<Response> {
        let io = self.begin_io(request)?;
        let _room = room_for(&io, transfers).await;
        let statuses = Vec::filled(U32::ZERO, io.extents.len())?;
        let segments = Segments::of(&Attributes::naming(io.object))?.and(&statuses[..])?;
        let data = request.fetch_bulk(BULK_PORTAL, io.data_len()).await?;
        let export = request.export()?;
        let (target, client, object) = (export.target().name(), export.client(), io.object);
        self.store.write(object, io.extents, &data, |apply| {
            request.commit(|| {
                apply()?;
                let head = head_of(&data);
                event!(
                    "write.applied target={target} client={client} object={object} head={head:#x}"
                );
                Ok(())
            })
        })?;
        Ok(Response::new(segments))
    }

    fn begin_io<'a>(&self, request: &'a Incoming) -> Result<IoRequest<'a>> {
        let io = IoRequest::decode(&request.message)?;
        let (start, end) = io.span();
        self.locks.note_io(request.export()?, io.object.into(), Extent { start, end });
        Ok(io)
    }
}

/// A transfer that is no larger than a request is bounded as requests are.
async fn room_for(io: &IoRequest<'_>, transfers: &Semaphore) -> Option<Permit> {
    if io.data_len() > MAX_REQUEST {
        Some(transfers.acquire().await)
    } else {
        None
    }
}

/// The first eight bytes, by which a checker can tell one write from another.
fn head_of(data: &Payload) -> u64 {
    let mut head = [0; 8];
    data.copy_to(&mut head);
    u64::from_le_bytes(head)
}
