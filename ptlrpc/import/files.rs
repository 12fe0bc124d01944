// SPDX-License-Identifier: GPL-2.0

//! The files that every kind of client has, in Lustre's formats.

use super::Import;
use crate::{adaptive::in_wall_time, stats::Stats};
use core::fmt::Display;
use libcfs::prelude::*;
use obdclass::Device;

fn show_list<T: Display>(out: &mut Text, quote: &str, items: impl Iterator<Item = T>) -> Result {
    for (separator, item) in ["["].into_iter().chain([","].into_iter().cycle()).zip(items) {
        write!(out, "{separator} {quote}{item}{quote}")?;
    }
    writeln!(out, "{} ]", if out.ends_with(": ") { "[" } else { "" })
}

impl Import {
    /// Adds its files to those of `device`.
    pub fn add_files(this: &Arc<Self>, device: &mut Device) -> Result {
        type Show = fn(&Import, &mut Text) -> Result;
        let shows: [(_, Show); 3] = [
            ("import", Self::show),
            ("state", Self::show_state),
            ("timeouts", Self::show_timeouts),
        ];
        for (name, show) in shows {
            let import = this.clone();
            device.tables.show(name, move |out| show(&import, out))?;
        }
        let (reader, writer) = (this.clone(), this.clone());
        let clear = move |_: &str| {
            writer.status.lock().stats = Stats::new();
            Ok(())
        };
        device.tables.setting("stats", move |out| reader.status.lock().stats.show(out), clear)
    }

    fn show_timeouts(&self, out: &mut Text) -> Result {
        let status = self.status.lock();
        let (at, ago) = in_wall_time(status.last_reply);
        writeln!(out, "last reply : {at}, {ago}s ago")?;
        status.estimates.show(out, self.rpc.bounds())
    }

    fn show_state(&self, out: &mut Text) -> Result {
        let status = self.status.lock();
        writeln!(out, "current_state: {}\nstate_history:", status.state.name())?;
        let mut history = status.history.iter();
        history.try_for_each(|(at, state)| {
            writeln!(out, " - [ {}, {} ]", in_wall_time(*at).0, state.name())
        })
    }

    fn show(&self, out: &mut Text) -> Result {
        let (status, bounds) = (self.status.lock(), self.rpc.bounds());
        let (name, target, agreed) = (&self.spec.name, self.spec.target, &status.agreed);
        writeln!(out, "import:\n    name: {name}\n    target: {target}")?;
        write!(out, "    state: {}\n    connect_flags: ", status.state.name())?;
        show_list(out, "", agreed.names())?;
        writeln!(out, "    connect_data:\n       flags: {:#x}", agreed.flags.get())?;
        writeln!(out, "       instance: {}", agreed.instance)?;
        let [major, minor, patch, fix] = agreed.version.get().to_be_bytes();
        writeln!(out, "       target_version: {major}.{minor}.{patch}.{fix}")?;
        writeln!(out, "       max_brw_size: {}", agreed.bulk_size)?;
        agreed
            .max_changes()
            .iter()
            .try_for_each(|it| writeln!(out, "       max_mod_rpcs: {it}"))?;
        write!(out, "    import_flags: ")?;
        let flags = [
            ("IMPF_REPLAYABLE", status.established > 0),
            ("IMPF_PINGABLE", !agreed.is_pingless()),
            ("IMPF_CONNECT_TRIED", status.connection > 0),
        ];
        show_list(out, "", flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)))?;

        write!(out, "    connection:\n       failover_nids: ")?;
        show_list(out, "\"", self.spec.nids.iter())?;
        writeln!(out, "       nids_stats:")?;
        for address in &status.addresses {
            let (nid, connects, replies) = (address.nid, address.connects, address.replies);
            write!(out, "          \"{nid}\": {{ connects: {connects}, replied: {replies}, ")?;
            match address.last_tried {
                Some(at) => {
                    writeln!(out, "uptodate: uptodate, sec_ago: {} }}", in_wall_time(at).1)?
                }
                None => writeln!(out, "uptodate: uptodate, sec_ago: never }}")?,
            }
        }
        writeln!(out, "       current_connection: \"{}\"", status.nid())?;
        writeln!(out, "       connection_attempts: {}", status.connection)?;
        writeln!(out, "       generation: {}\n       in-progress_invalidations: 0", status.run)?;
        writeln!(out, "       idle: {} sec", in_wall_time(status.last_reply).1)?;

        writeln!(
            out,
            "    rpcs:\n       inflight: {}\n       unregistering: 0",
            status.unanswered.len()
        )?;
        writeln!(out, "       timeouts: {}", status.timeouts)?;
        writeln!(out, "       avg_waittime: {} usecs", status.stats.wait.mean())?;
        writeln!(
            out,
            "    service_estimates:\n       services: {} sec",
            status.estimates.longest(bounds)
        )?;
        writeln!(out, "       network: {} sec", status.estimates.network(bounds))?;
        let (replayed, committed) = (status.retained.replayed, status.retained.committed);
        writeln!(out, "    transactions:\n       last_replay: {replayed}")?;
        writeln!(out, "       peer_committed: {committed}\n       last_checked: {committed}")
    }
}
