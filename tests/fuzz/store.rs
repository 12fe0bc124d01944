// SPDX-License-Identifier: GPL-2.0

//! Damages the stores of two targets and mends their checksums, so that the damage is parsed.

use crate::{
    edit::Edit,
    site::{assert_unloads, has_complained, tell, Site},
};
use crc32c::crc32c;

const STORES: [(&str, &[u8]); 2] = [
    ("mdt", include_bytes!("../stores/mdt-1.store")),
    ("ost", include_bytes!("../stores/ost-1.store")),
];
const BLOCK: usize = 4096;
const SUPERBLOCK: usize = 512;
/// Where the superblock has its own checksum.
const CHECKSUM: std::ops::Range<usize> = 12..16;
/// The stores have nothing but zeros behind these.
const USED_BLOCKS: usize = 16;

/// How a parent refers to the block `number`.
fn pointer_to(file: &[u8], number: usize) -> Vec<u8> {
    let checksum = crc32c(&file[number * BLOCK..][..BLOCK]);
    [&(number as u64).to_le_bytes()[..], &checksum.to_le_bytes()].concat()
}

/// Changes a block, and the checksums above it. Damage can make a cycle, which `depth` ends.
fn change(file: &mut [u8], number: usize, depth: u8, edit: &dyn Fn(&mut [u8])) {
    let old = pointer_to(file, number);
    edit(&mut file[number * BLOCK..][..BLOCK]);
    let new = pointer_to(file, number);
    let parent = file[..USED_BLOCKS * BLOCK].windows(old.len()).position(|it| it == old);
    if let Some(at) = parent.filter(|at| number > 0 && depth > 0 && at % BLOCK + new.len() <= BLOCK)
    {
        change(file, at / BLOCK, depth - 1, &|block| {
            block[at % BLOCK..][..new.len()].copy_from_slice(&new)
        });
    }
}

pub(crate) fn run(input: &[u8]) -> bool {
    let (variant, edits) = Edit::parse_all(input);
    let site = Site::new("tcp");
    for (index, (name, original)) in STORES.into_iter().enumerate() {
        let mut file = original.to_vec();
        let end_of = |block: &[u8]| block.iter().rposition(|&byte| byte != 0).map(|it| it + 1);
        let blocks = original.chunks(BLOCK).take(USED_BLOCKS).map(end_of).enumerate();
        let used: Vec<_> = blocks.filter_map(|(number, end)| Some((number, end?))).collect();
        for edit in edits.iter().filter(|_| index == variant % STORES.len()) {
            let (number, end) = used[edit.place % used.len()];
            change(&mut file, number, 4, &|block| edit.overwrite(&mut block[..end]));
        }
        file[CHECKSUM].fill(0);
        let checksum = crc32c(&file[..SUPERBLOCK]);
        file[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
        site.server.drive().overwrite(name, 0, &file);
    }
    if site.start_targets().is_ok() {
        for target in ["mdt/lustre-MDT0000", "obdfilter/lustre-OST0000"] {
            let _ = tell(&site.server, &format!("{target}/abort_recovery"), "1");
        }
        let client = site.client(2);
        let _ = tell(&client, "workload/probe", "a-osc/1 read 0 2");
        let _ = tell(&client, "workload/flock", "a-mdc file test");
        site.pass(6);
        assert_unloads(&client);
    }
    let is_noticed = has_complained(&site.server);
    assert_unloads(&site.server);
    is_noticed
}
