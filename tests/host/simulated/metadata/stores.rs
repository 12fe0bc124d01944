// SPDX-License-Identifier: GPL-2.0

//! Stores that the first release wrote, which every later one has to open, and `lr_reader`.

use super::{
    super::bench::{pages, OBJECT},
    super::lab::in_checkout,
    *,
};
use crate::simulated::bench::Objects;
use crate::simulated::bench::{get, set};
use libcfs::error::code::ENOENT;
use lr_reader::{describe, Sections};
use ptlrpc::wire::{mds::Layout, ost::ObjectId};
use std::{fs, path::PathBuf};

const EVERYTHING: Sections = Sections { clients: true, replies: true };

fn fixture(kind: &str) -> PathBuf {
    in_checkout(&format!("tests/stores/{kind}-1.store"))
}

fn put_object_target_on_disk(fs: &FileSystem) {
    fs.oss.write("/sys/fs/lustre/obdfilter/stop", TARGET).unwrap();
    fs.oss.mount("/srv", &fs.oss.drive());
    fs.oss.write("/sys/fs/lustre/obdfilter/start", &format!("{TARGET} /srv/ost")).unwrap();
}

/// How the fixtures were made. It leaves its stores in `build/`, for a new format to add.
#[test]
#[ignore = "it only writes files"]
fn write_samples() {
    let fs = FileSystem::unstarted();
    // A store takes more at a time if it can, nearly all of it zeros.
    [&fs.mds, &fs.oss].iter().for_each(|it| it.drive().set_capacity(1500 << 10));
    put_object_target_on_disk(&fs);
    fs.boot();
    fs.client(1).run(|client| async move {
        let directory = client.mkdir(ROOT, top("directory"), 0o750).await?.fid;
        client.symlink(ROOT, at(directory, "link"), b"../file").await?;
        client.open(ROOT, top("file"), NEW_FILE, 0o640).await?.close().await?;
        let _orphan = client.open(ROOT, top("orphan"), NEW_FILE, 0o600).await?;
        client.unlink(ROOT, top("orphan"), None).await?;
        object_client().write(OBJECT, 1, &pages(7, 1)).await?;
        object_client().sync(OBJECT).await?;
        client.sync(directory, client.epoch()).await
    });
    for (machine, kind) in [(&fs.mds, "mdt"), (&fs.oss, "ost")] {
        fs::write(
            in_checkout(&format!("build/{kind}.store")),
            machine.drive().contents(kind).unwrap(),
        )
        .unwrap();
    }
}

#[test]
fn targets_start_on_them_and_have_their_clients_and_their_files() {
    let fs = FileSystem::unstarted();
    for (machine, kind) in [(&fs.mds, "mdt"), (&fs.oss, "ost")] {
        machine.drive().overwrite(kind, 0, &fs::read(fixture(kind)).unwrap());
    }
    put_object_target_on_disk(&fs);
    let (metadata, objects) = (format!("mdt.{MDT}"), format!("obdfilter.{TARGET}"));
    // Before the metadata target has started, and has taken the place of its former self.
    assert_eq!(get(&fs.oss, &format!("{objects}.num_exports")), "2");
    fs.boot();
    assert_eq!(get(&fs.mds, &format!("{metadata}.num_exports")), "1");
    for (machine, target) in [(&fs.mds, metadata), (&fs.oss, objects)] {
        set(machine, &format!("{target}.abort_recovery"), "1").unwrap();
    }
    fs.client(2).run(|client| async move {
        assert_eq!(names(&client, Fid::ROOT).await?, ["directory", "file"]);
        let directory = stat(&client, top("directory")).await?;
        assert_eq!((directory.mode, directory.links), (mode::DIRECTORY | 0o750, 2));
        let link = stat(&client, at(directory.fid, "link")).await?.fid;
        assert_eq!(&client.read_link(ROOT, link).await?[..], b"../file");
        let file = client.lookup(ROOT, top("file")).await?;
        let [sequence, object] = file.attributes.fid.words();
        assert_eq!(Layout::decode(&file.layout)?.stripes[0].object(), ObjectId([sequence, object]));
        // The orphan has gone with the client that had it open.
        let orphan = Fid::from_words([sequence, object + 1]);
        assert_eq!(client.getattr(ROOT, orphan).await, Err(ENOENT));
        assert!(make(&client, top("new")).await?.words()[0] > sequence);
        let data = object_client().read(OBJECT, 0, 2, osc::Caching::Direct).await?;
        assert!(data.iter().map(|page| page.bytes()[0]).eq([0, 7]));
        Ok(())
    });
}

#[test]
fn lr_reader_prints_their_clients_and_replies() {
    for kind in ["mdt", "ost"] {
        let expected = fs::read_to_string(fixture(kind).with_extension("yaml")).unwrap();
        assert_eq!(describe(&fixture(kind), EVERYTHING).unwrap(), expected);
    }
    let header = describe(&fixture("mdt"), Sections { clients: false, replies: false }).unwrap();
    assert!(header.ends_with("  mount_count: 1\n"), "{header}");
}

#[test]
fn lr_reader_says_why_it_cannot_read_a_file() {
    let (directory, store) = (tempfile::tempdir().unwrap(), fs::read(fixture("mdt")).unwrap());
    let path = directory.path().join("store");
    let complaint = || format!("{:#}", describe(&path, EVERYTHING).unwrap_err());
    assert!(complaint().contains("store: No such file"));
    let mut damaged = store.clone();
    damaged[4096..].fill(1);
    for (bytes, reason) in [(&b"text"[..], "is not a store"), (&damaged, "cannot be read")] {
        fs::write(&path, bytes).unwrap();
        assert!(complaint().contains(reason), "{}", complaint());
    }
}
