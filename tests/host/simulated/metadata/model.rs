// SPDX-License-Identifier: GPL-2.0

//! The namespace behaves as a few maps do, whichever of two caching clients is asked.

use super::*;
use libcfs::error::code::*;
use ptlrpc::wire::mds::MAX_LINK_TARGET;
use std::collections::{BTreeMap, BTreeSet};

type Key = (Fid, &'static str);

#[derive(Default)]
struct Model {
    names: BTreeMap<Key, Fid>,
    modes: BTreeMap<Fid, u32>,
}

impl Model {
    fn is_directory(&self, fid: Fid) -> bool {
        self.modes[&fid] & mode::KIND == mode::DIRECTORY
    }

    fn keys_of(&self, fid: Fid) -> impl Iterator<Item = Key> + '_ {
        self.names.iter().filter(move |it| *it.1 == fid).map(|it| *it.0)
    }

    fn children(&self, fid: Fid) -> impl Iterator<Item = (&'static str, Fid)> + '_ {
        self.names.iter().filter(move |it| it.0 .0 == fid).map(|(key, child)| (key.1, *child))
    }

    fn exists(&self, fid: Fid) -> bool {
        fid == Fid::ROOT || self.keys_of(fid).count() > 0
    }

    fn links(&self, fid: Fid) -> usize {
        match self.is_directory(fid) {
            true => 2 + self.children(fid).filter(|it| self.is_directory(it.1)).count(),
            false => self.keys_of(fid).count(),
        }
    }

    fn find(&self, key: Key) -> Result<Option<Fid>> {
        match key.0 {
            directory if !self.exists(directory) => Err(ENOENT),
            directory if !self.is_directory(directory) => Err(ENOTDIR),
            _ => Ok(self.names.get(&key).copied()),
        }
    }

    fn vacancy(&self, key: Key) -> Result {
        self.find(key)?.map_or(Ok(()), |_| Err(EEXIST))
    }

    fn link(&mut self, fid: Fid, key: Key) -> Result {
        self.exists(fid).then_some(()).ok_or(ENOENT)?;
        self.vacancy(key)?;
        (!self.is_directory(fid)).then(|| _ = self.names.insert(key, fid)).ok_or(EPERM)
    }

    fn remove(&mut self, key: Key, is_directory: bool) -> Result {
        let fid = self.find(key)?.ok_or(ENOENT)?;
        match (is_directory, self.is_directory(fid)) {
            (true, false) => Err(ENOTDIR),
            (false, true) => Err(EISDIR),
            _ if self.children(fid).count() > 0 => Err(ENOTEMPTY),
            _ => self.names.remove(&key).map(drop).ok_or(ENOENT),
        }
    }

    fn rename(&mut self, from: Key, to: Key) -> Result {
        let (source, victim) = (self.find(from)?, self.find(to)?);
        let source = source.ok_or(ENOENT)?;
        let parent = |fid: &Fid| self.keys_of(*fid).next().map(|key| key.0);
        if std::iter::successors(Some(to.0), parent).any(|ancestor| ancestor == source) {
            return Err(EINVAL);
        }
        if victim != Some(source) {
            victim.map_or(Ok(()), |_| self.remove(to, self.is_directory(source)))?;
            self.names.remove(&from);
            self.names.insert(to, source);
        }
        Ok(())
    }

    /// Mostly a live directory.
    fn pick(&self, random: &mut fastrand::Rng) -> Key {
        let is_free = random.u8(..10) == 0;
        let is_fit = |fid: &Fid| is_free || (self.exists(*fid) && self.is_directory(*fid));
        let fids: Vec<_> =
            self.modes.keys().copied().filter(is_fit).take(if is_free { 99 } else { 5 }).collect();
        (fids[random.usize(..fids.len())], ["a", "bb", "ccc"][random.usize(..3)])
    }
}

#[test]
fn random_operations_end_as_in_the_model() {
    let (fs, random) = (FileSystem::new(), &mut fastrand::Rng::with_seed(1));
    let (nodes, mut model) = ([fs.client(1), fs.client(2)], Model::default());
    model.modes.insert(Fid::ROOT, mode::DIRECTORY | 0o755);
    let mut errors = BTreeSet::new();
    for step in 0..1500 {
        let (node, key, other) =
            (&nodes[random.usize(..2)], model.pick(random), model.pick(random));
        let (place, second) = (at(key.0, key.1), at(other.0, other.1));
        let file = model.names.get(&other).copied().unwrap_or(other.0);
        let (seen, expected) = match random.u8(..9) {
            choice @ 0..=2 => {
                let mode =
                    [mode::REGULAR, mode::DIRECTORY, mode::DIRECTORY][usize::from(choice)] | 0o700;
                let made = node.try_run(|it| async move { it.mknod(ROOT, place, mode, 0).await });
                let expected = model.vacancy(key);
                model.names.extend(made.map(|it| (key, it.fid)));
                model.modes.extend(made.map(|it| (it.fid, mode)));
                (made.map(drop), expected)
            }
            3 => (
                node.try_run(|it| async move { it.link(ROOT, file, place).await }),
                model.link(file, key),
            ),
            // What the client expects there is mostly wrong.
            4 => (
                node.try_run(|it| async move { it.unlink(ROOT, place, Some(file)).await }),
                model.remove(key, false),
            ),
            5 => (
                node.try_run(|it| async move { it.rmdir(ROOT, place, None).await }),
                model.remove(key, true),
            ),
            6 => {
                let permissions = random.u32(..0o1000);
                let set = node
                    .try_run(|it| async move { it.setattr(ROOT, file, chmod(permissions)).await });
                model.modes.entry(file).and_modify(|it| *it = *it & mode::KIND | permissions);
                (set.map(drop), model.exists(file).then_some(()).ok_or(ENOENT))
            }
            _ => (
                node.try_run(|it| async move { it.rename(ROOT, place, second).await }),
                model.rename(key, other),
            ),
        };
        assert_eq!(seen, expected, "step {step}");
        errors.extend(seen.err().map(|error| error.to_string()));
        for (node, key) in [(&nodes[0], key), (&nodes[1], other), (node, model.pick(random))] {
            let seen = node.try_run(|it| async move { stat(&it, at(key.0, key.1)).await });
            let expected = model.find(key).and_then(|fid| fid.ok_or(ENOENT));
            assert_eq!(
                seen.map(|it| (it.fid, it.mode, it.links as usize)),
                expected.map(|fid| (fid, model.modes[&fid], model.links(fid))),
                "step {step}"
            );
        }
    }
    assert!(errors.iter().eq([
        "EEXIST",
        "EINVAL",
        "EISDIR",
        "ENOENT",
        "ENOTDIR",
        "ENOTEMPTY",
        "EPERM"
    ]));
    for &fid in model.modes.keys().filter(|&&it| model.exists(it) && model.is_directory(it)) {
        let (listed, parent) = nodes[0].run(|it| async move {
            Ok((names(&it, fid).await?, stat(&it, at(fid, "..")).await?.fid))
        });
        assert_eq!(listed, model.children(fid).map(|it| it.0).collect::<Vec<_>>());
        assert_eq!(parent, model.keys_of(fid).next().map_or(Fid::ROOT, |key| key.0));
    }
}

#[test]
fn a_long_directory_is_read_in_hash_order_and_each_name_once() {
    let fs = FileSystem::new();
    fs.client(1).run(|client| async move {
        let mut made: Vec<_> = (1..=255).map(|len| "n".repeat(len)).collect();
        for name in &made {
            make(&client, top(name)).await?;
        }
        let all = entries(&client, Fid::ROOT).await?;
        assert!(all.is_sorted_by(|first, second| first.hash < second.hash));
        assert!(all[2..].iter().all(|entry| entry.kind == mode::REGULAR));
        made.sort();
        assert_eq!(names(&client, Fid::ROOT).await?, made);
        let wanted = ReadRequest {
            who: *ROOT,
            directory: Fid::ROOT,
            from: 0,
            pages: ReadRequest::MAX_PAGES,
        };
        assert_eq!(client.read_directory(&wanted).await?.entries[..], all[..]);
        Ok(())
    });
}

#[test]
fn names_and_link_targets_are_kept_up_to_their_limits_and_refused_beyond() {
    let fs = FileSystem::new();
    fs.client(1).run(|client| async move {
        for (name, error) in [
            ("", ENOENT),
            ("a/b", EINVAL),
            ("a\0", EINVAL),
            ("..", EEXIST),
            (&"n".repeat(256), ENAMETOOLONG),
        ] {
            assert_eq!(make(&client, top(name)).await, Err(error), "{name:?}");
        }
        assert_eq!(client.rmdir(ROOT, top("."), None).await, Err(EINVAL));
        let target = [b'x'; MAX_LINK_TARGET + 1];
        assert_eq!(client.symlink(ROOT, top("link"), &target).await, Err(ENAMETOOLONG));
        let link = client.symlink(ROOT, top("link"), &target[1..]).await?;
        assert_eq!(link.size, Some(MAX_LINK_TARGET as u64));
        assert_eq!(client.read_link(ROOT, link.fid).await?[..], target[1..]);
        assert_eq!(client.read_link(ROOT, Fid::ROOT).await, Err(EINVAL));
        assert_eq!(client.open(ROOT, top("link"), flags::READ, 0).await.err(), Some(ELOOP));
        assert_eq!(client.open(ROOT, top("link"), NEW_FILE, 0).await.err(), Some(EEXIST));
        assert_eq!(client.open(ROOT, top("none"), flags::READ, 0).await.err(), Some(ENOENT));
        assert_eq!(client.open_by_fid(ROOT, Fid::ROOT, flags::WRITE).await.err(), Some(EISDIR));
        Ok(())
    });
}

#[test]
fn a_full_target_refuses_new_files_but_lets_old_ones_be_opened_and_removed() {
    let fs = FileSystem::unstarted();
    fs.mds.drive().set_capacity(1500 << 10);
    fs.boot();
    fs.client(1).run(|client| async move {
        let (free, mut count) = (client.statfs().await?.free_files.get(), 0);
        while make(&client, top(&count.to_string())).await.map(drop) != Err(ENOSPC) {
            count += 1;
        }
        assert!(count >= free && client.statfs().await?.free_files.get() <= 1, "{count} of {free}");
        client.open(ROOT, top("0"), flags::READ, 0).await?.close().await?;
        for number in 0..count {
            client.unlink(ROOT, top(&number.to_string()), None).await?;
        }
        make(&client, top("again")).await
    });
}
