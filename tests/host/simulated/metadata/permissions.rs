// SPDX-License-Identifier: GPL-2.0

//! Who may do what.

use super::*;
use libcfs::error::code::*;
use ptlrpc::wire::mds::NewTime;

const ALICE: &Credentials = &Credentials::user(1, 10);
const BOB: &Credentials = &Credentials::user(2, 20);
const BOB_WITH_ALICE: &Credentials = &Credentials { groups: [10, Credentials::NO_GROUP], ..*BOB };

async fn home(client: &Client, permissions: u32) -> Result<Fid> {
    let owner = Credentials { uid: ALICE.uid, gid: ALICE.gid, ..*ROOT };
    let fid = client.mkdir(&owner, top("home"), 0).await?.fid;
    client.setattr(ROOT, fid, chmod(permissions)).await.map(|_| fid)
}

#[test]
fn a_directory_is_searched_read_and_changed_as_its_mode_says_even_from_the_cache() {
    let fs = FileSystem::new();
    fs.client(1).run(|client| async move {
        let directory = home(&client, 0o710).await?;
        let (file, other) = (at(directory, "file"), at(directory, "other"));
        let fid = client.mknod(ALICE, file, mode::REGULAR | 0o640, 0).await?.fid;
        for _ in 0..2 {
            assert_eq!(client.lookup(BOB, file).await, Err(EACCES));
            client.lookup(BOB_WITH_ALICE, file).await?;
        }
        let listing = ReadRequest { who: *BOB_WITH_ALICE, directory, from: 0, pages: 1 };
        assert_eq!(client.read_directory(&listing).await, Err(EACCES));
        assert_eq!(client.mkdir(BOB_WITH_ALICE, other, 0o777).await, Err(EACCES));
        assert_eq!(client.link(BOB_WITH_ALICE, fid, other).await, Err(EACCES));
        assert_eq!(client.unlink(BOB_WITH_ALICE, file, None).await, Err(EACCES));
        assert_eq!(client.rename(ALICE, file, top("out")).await, Err(EACCES));
        assert_eq!(client.open(BOB, file, flags::READ, 0).await.err(), Some(EACCES));
        assert_eq!(client.open(BOB_WITH_ALICE, file, flags::WRITE, 0).await.err(), Some(EACCES));
        assert_eq!(client.open(ROOT, file, flags::EXECUTE, 0).await.err(), Some(EACCES));
        assert_eq!(client.mknod(ALICE, other, mode::BLOCK_DEVICE, 1).await, Err(EPERM));
        client.open(BOB_WITH_ALICE, file, flags::READ, 0).await?.close().await?;
        // Whoever makes a file may write to it, whatever mode they give it.
        client.open(ALICE, other, NEW_FILE, 0).await?.close().await
    });
}

#[test]
fn a_sticky_directory_lets_only_owners_remove_and_a_setgid_one_passes_its_group_on() {
    let fs = FileSystem::new();
    fs.client(1).run(|client| async move {
        let (directory, carol) = (home(&client, 0o3777).await?, &Credentials::user(3, 30));
        let [bobs, carols, below] = ["bob", "carol", "below"].map(|name| at(directory, name));
        let file = client.mknod(BOB, bobs, mode::REGULAR | 0o2755, 0).await?;
        assert_eq!((file.uid, file.gid, file.mode), (2, 10, mode::REGULAR | 0o755));
        let inner = client.mkdir(BOB, below, 0o755).await?;
        assert_eq!((inner.gid, inner.mode), (10, mode::DIRECTORY | 0o2755));
        client.mknod(carol, carols, mode::FIFO, 0).await?;
        assert_eq!(client.unlink(carol, bobs, None).await, Err(EPERM));
        assert_eq!(client.rename(carol, carols, bobs).await, Err(EPERM));
        assert_eq!(client.rename(carol, bobs, at(directory, "taken")).await, Err(EPERM));
        client.unlink(BOB, bobs, None).await?;
        client.unlink(ALICE, carols, None).await
    });
}

#[test]
fn attributes_are_set_by_their_owner_and_times_and_size_by_writers() {
    let fs = FileSystem::new();
    fs.client(1).run(|client| async move {
        let place = at(home(&client, 0o777).await?, "file");
        let fid = client.mknod(BOB, place, mode::REGULAR | 0o6775, 0).await?.fid;
        let none = AttributeChanges::default();
        let touch = |time| AttributeChanges { mtime: Some(time), ..none };
        let (chown, chgrp) =
            (AttributeChanges { uid: Some(1), ..none }, AttributeChanges { gid: Some(10), ..none });
        let truncate = AttributeChanges { size: Some(0), ..none };
        for (who, changes, error) in [
            (ALICE, chmod(0o777), EPERM),
            (ALICE, touch(NewTime::Now), EACCES),
            (ALICE, truncate, EACCES),
            (ALICE, chgrp, EPERM),
            (BOB, chgrp, EPERM),
            (BOB, chown, EPERM),
            // The place of a second group is padding here, whose zeros are not root's group.
            (BOB, AttributeChanges { gid: Some(0), ..none }, EPERM),
        ] {
            assert_eq!(client.setattr(who, fid, changes).await, Err(error), "{changes:?}");
        }
        assert_eq!(client.setattr(BOB_WITH_ALICE, fid, chgrp).await?.mode, mode::REGULAR | 0o775);
        assert_eq!(client.setattr(BOB, fid, chmod(0o2775)).await?.mode, mode::REGULAR | 0o775);
        assert_eq!(client.setattr(ALICE, fid, touch(NewTime::At(7))).await, Err(EPERM));
        assert_eq!(client.setattr(BOB, fid, touch(NewTime::At(7))).await?.mtime, 7);
        assert!(client.setattr(ALICE, fid, truncate).await?.mtime > 7);
        assert_eq!(client.setattr(ROOT, fid, chown).await?.uid, 1);
        Ok(())
    });
}
