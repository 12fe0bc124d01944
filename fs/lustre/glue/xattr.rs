// SPDX-License-Identifier: GPL-2.0

//! The extended attributes that `lfs` works with. `Documentation/mounting.md` lists them.

use super::{attributes, credentials_for, file::RemoteOpen, stale_if_gone, Inode, Mount};
use core::ffi::CStr;
use libcfs::prelude::*;
use ptlrpc::wire::mds::{mode, LayoutWish};
use vfs::XattrOps;

const LAYOUT: &[u8] = b"lov";
const USAGE: &[u8] = b"usage.";

fn kind_of(inode: &Inode) -> u32 {
    inode.attributes().mode & mode::KIND
}

fn layout(inode: &Inode) -> Result<Vec<u8>> {
    let (who, fid) = (credentials_for(&[inode]), inode.node().fid);
    let layout = match kind_of(inode) {
        mode::REGULAR => attributes::fetch(inode, true).map(|found| found.layout),
        mode::DIRECTORY => {
            inode.mount().ask(|client| async move { client.default_layout(&who, fid).await })
        }
        _ => Err(ENODATA),
    };
    Some(layout.map_err(stale_if_gone)?).filter(|it| !it.is_empty()).ok_or(ENODATA)
}

/// A line about target number `place`. The metadata target comes first.
fn usage(mount: &Mount, place: usize) -> Result<Text> {
    let (uuid, index, space) = match place.checked_sub(1) {
        None => {
            let uuid = mount.targets.metadata().import().spec().target;
            (uuid, 0, mount.ask(|client| async move { client.statfs().await })?)
        }
        Some(place) => {
            let (index, client) = mount.targets.objects()?.into_iter().nth(place).ok_or(ENODATA)?;
            (
                client.import().spec().target,
                index,
                mount.run(|| async move { client.statfs().await })?,
            )
        }
    };
    let [total, free, available] = [space.blocks, space.free_blocks, space.available_blocks]
        .map(|blocks| blocks.get().saturating_mul(space.block_size.get().into()));
    text!("{uuid} {index} {total} {free} {available} {} {}", space.files, space.free_files)
}

impl XattrOps for Mount {
    const PREFIX: &'static CStr = c"lustre.";

    fn get_xattr(inode: &Inode, name: &[u8]) -> Result<Vec<u8>> {
        if name == LAYOUT {
            return layout(inode);
        }
        let place =
            name.strip_prefix(USAGE).and_then(|it| core::str::from_utf8(it).ok()?.parse().ok());
        Vec::from_slice(usage(inode.mount(), place.ok_or(ENODATA)?)?.as_bytes())
    }

    fn set_xattr(inode: &Inode, name: &[u8], value: &[u8]) -> Result {
        (name == LAYOUT).then_some(()).ok_or(EOPNOTSUPP)?;
        let (wish, mount) = (LayoutWish::decode(value)?, inode.mount());
        let (who, fid, tasks) =
            (credentials_for(&[inode]), inode.node().fid, mount.tasks.spawner());
        let outcome = match kind_of(inode) {
            mode::DIRECTORY => {
                mount.ask(|client| async move { client.set_default_layout(&who, fid, wish).await })
            }
            mode::REGULAR => {
                let open = mount.ask(|client| async move {
                    Ok(RemoteOpen::new(client.open_with_layout(&who, fid, wish).await?, tasks))
                });
                open.map(|open| open.close(mount))
            }
            _ => Err(EINVAL),
        };
        outcome.map_err(stale_if_gone)
    }
}
