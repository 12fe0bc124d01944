// SPDX-License-Identifier: GPL-2.0

//! The requests that take no lock and are never replayed.

use crate::{handles, MetadataTarget};
use libcfs::prelude::*;
use osd::{BLOCK_SIZE, MAX_OBJECT_SIZE};
use ptlrpc::{
    wire::{
        mds::{
            directory::ReadRequest,
            mode,
            query::{self, Statfs},
            Fid, InodeBody, BULK_PORTAL, MAX_NAME,
        },
        Opcode, Segments,
    },
    Incoming, Response,
};

/// About what a store sets aside for an inode with its name, its version and one object.
const BYTES_PER_FILE: u64 = 2048;

pub(crate) async fn answer(target: &MetadataTarget, request: &Incoming) -> Result<Segments> {
    let (tables, message) = (&target.backend.tables, &request.message);
    match request.opcode() {
        Opcode::MDS_GET_ROOT => query::root_reply(Fid::ROOT),
        Opcode::MDS_STATFS => Segments::of(&statfs(target)?),
        Opcode::MDS_GETATTR => {
            let body: InodeBody = message.field(0)?;
            let inode = tables.inode(body.fid)?;
            match query::wants_link(&body) && inode.attributes.kind() == mode::SYMLINK {
                true => query::link_reply(&inode.attributes, &inode.extra),
                false => query::getattr_reply(&inode.attributes, inode.layout()),
            }
        }
        Opcode::MDS_SYNC => {
            let fid = message.field::<InodeBody>(0)?.fid;
            target.storage.sync().await?;
            let body = tables.find(fid)?.map(|inode| InodeBody::describing(&inode.attributes));
            Segments::of(&body.unwrap_or_default())
        }
        Opcode::SEQ_QUERY => {
            query::check_sequence_request(message)?;
            query::sequence_reply(target.backend.sequences.allocate(&target.storage).await?)
        }
        _ => Err(EOPNOTSUPP),
    }
}

fn statfs(target: &MetadataTarget) -> Result<Statfs> {
    let (bytes, block, mut reply) =
        (target.storage.store.statfs()?, BLOCK_SIZE as u64, Statfs::default());
    reply.blocks.set(bytes.total / block);
    reply.free_blocks.set(bytes.free / block);
    reply.available_blocks.set(bytes.available / block);
    reply.files.set(bytes.total / BYTES_PER_FILE);
    reply.free_files.set(bytes.available / BYTES_PER_FILE);
    reply.block_size.set(BLOCK_SIZE as u32);
    reply.max_name.set(MAX_NAME as u32);
    reply.max_bytes.set(MAX_OBJECT_SIZE);
    Ok(reply)
}

pub(crate) async fn read_directory(
    target: &MetadataTarget,
    request: &Incoming,
) -> Result<Response> {
    let (tables, wanted) = (&target.backend.tables, ReadRequest::decode(&request.message)?);
    let inode = tables.directory(wanted.directory)?;
    // The right to read is settled at the open, if there was one.
    if !handles::is_open_by(tables.store(), wanted.directory, request.export()?.handle())? {
        wanted.who.may(mode::READ, &inode.attributes)?;
    }
    let pages = tables.list(&inode, &wanted)?;
    request.send_bulk(BULK_PORTAL, pages).await?;
    Segments::of(&InodeBody::default()).map(Response::new)
}
