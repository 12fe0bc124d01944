// SPDX-License-Identifier: GPL-2.0

//! The requests that take no lock and are never replayed.

use crate::{handles, lookup, tables::Tables, MetadataTarget};
use libcfs::prelude::*;
use ptlrpc::{
    wire::{
        mds::{
            directory::ReadRequest,
            mode,
            query::{self, AttributeRequest},
            Fid, InodeBody, BULK_PORTAL,
        },
        Opcode, Segments,
    },
    Incoming, Response,
};

pub(crate) async fn answer(target: &MetadataTarget, request: &Incoming) -> Result<Segments> {
    let (tables, message) = (&target.backend.tables, &request.message);
    match request.opcode() {
        Opcode::MDS_GET_ROOT => query::root_reply(Fid::ROOT),
        Opcode::MDS_STATFS => Segments::of(&target.storage.statfs()?),
        Opcode::MDS_GETATTR => {
            let body: InodeBody = message.field(0)?;
            let inode = tables.inode(body.fid)?;
            match inode.attributes.kind() {
                mode::SYMLINK if query::wants_link(&body) => {
                    query::link_reply(&inode.attributes, &inode.extra)
                }
                mode::DIRECTORY if query::wants_default_layout(&body) => {
                    query::default_layout_reply(&inode.attributes, &inode.extra)
                }
                _ => query::getattr_reply(&inode.attributes, inode.layout()),
            }
        }
        Opcode::MDS_GETATTR_NAME => {
            let (who, subject) = query::decode_getattr_name(message)?;
            let inode = tables.inode(lookup::resolve(tables, &who, subject)?)?;
            query::getattr_reply(&inode.attributes, inode.layout())
        }
        Opcode::MDS_GETXATTR => extended_attribute(tables, &AttributeRequest::decode(message)?),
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

/// A file has no extended attribute but its layout, which is not listed.
fn extended_attribute(tables: &Tables, wanted: &AttributeRequest<'_>) -> Result<Segments> {
    let inode = tables.inode(wanted.fid)?;
    match wanted.name {
        None => wanted.reply(b""),
        Some(AttributeRequest::LAYOUT) if !inode.layout().is_empty() => {
            wanted.reply(inode.layout())
        }
        Some(_) => Err(ENODATA),
    }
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
