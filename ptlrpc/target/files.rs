// SPDX-License-Identifier: GPL-2.0

//! The files that every kind of target has.

use super::{recovery::Phase, Target};
use crate::{adaptive::in_wall_time, Reason};
use libcfs::{
    param::{self, Parameter},
    prelude::*,
};
use obdclass::{Device, Uuid};

impl Target {
    /// Adds its files to those of `device`.
    pub fn add_files(this: &Arc<Self>, device: &mut Device) -> Result {
        let (files, target) = (&mut device.files, this.clone());
        files.show("num_exports", move |out| writeln!(out, "{}", target.clients.lock().len()))?;
        let target = this.clone();
        files.command("evict_client", move |client, _| target.evict_by_hand(client))?;
        let target = this.clone();
        files.command("abort_recovery", move |_, _| target.abort_recovery())?;
        for (index, name) in ["recovery_time_soft", "recovery_time_hard"].into_iter().enumerate() {
            let (reader, writer) = (this.clone(), this.clone());
            files.setting(
                name,
                move |out| writeln!(out, "{}", reader.recovery_limits()[index].as_secs()),
                move |text| [&writer.recovery.soft, &writer.recovery.hard][index].set(text),
            )?;
        }
        param::mirror(files, this, |target| &target.recovery.late_client_seconds)?;
        let target = this.clone();
        files.show("recovery_status", move |out| target.show_recovery(out))?;
        let target = this.clone();
        device.tables.show("clients", move |out| target.show_clients(out))
    }

    fn evict_by_hand(&self, client: &str) -> Result {
        let (name, reason) = (self.name(), Reason::Administrator);
        let evicted = match client.strip_prefix("nid:") {
            Some(nid) => nid.parse().is_ok_and(|nid| self.evict_node(nid, reason, |_| true) > 0),
            None => Uuid::new(client.strip_prefix("uuid:").unwrap_or(client))
                .is_ok_and(|client| self.evict_named(client, reason, |_| true)),
        };
        if !evicted {
            return Err(refuse!(ENOENT, "{name}: there is no client {client:?}"));
        }
        warn!("{name}: evicting {client} at administrative request");
        Ok(())
    }

    fn show_recovery(&self, out: &mut Text) -> Result {
        let remaining = self.deadline().0 - now();
        let phase = *self.recovery.phase.lock();
        let late =
            self.clients.lock().awaited.values().filter(|it| it.record.absence.is_some()).count();
        let progress = self.recovery.progress.lock();
        let (expected, start) =
            (progress.expected, in_wall_time(progress.opened.unwrap_or(now())).0);
        match (phase, progress.took) {
            _ if expected == 0 => return writeln!(out, "status: INACTIVE"),
            (Phase::Waiting, _) => return writeln!(out, "status: WAITING_FOR_CLIENTS"),
            (_, Some(took)) => {
                writeln!(out, "status: COMPLETE\nrecovery_start: {start}")?;
                writeln!(out, "recovery_duration: {}", took.as_secs())?;
                writeln!(out, "completed_clients: {}/{expected}", progress.completed)?;
            }
            (_, None) => {
                writeln!(out, "status: RECOVERING\nrecovery_start: {start}")?;
                writeln!(out, "time_remaining: {}", remaining.as_secs())?;
                writeln!(out, "connected_clients: {}/{expected}", progress.connected())?;
                writeln!(out, "completed_clients: {}", progress.completed)?;
            }
        }
        writeln!(out, "replayed_requests: {}", progress.replayed)?;
        writeln!(out, "last_transno: {}", progress.last_transno)?;
        writeln!(out, "VBR: ENABLED\nIR: DISABLED\nlate_clients: {late}")
    }

    fn show_clients(&self, out: &mut Text) -> Result {
        let clients = self.clients.lock();
        for export in clients.connected.values() {
            let session = export.session.lock();
            let (slots, client, nid) = (&session.slots, export.client, session.link.client_nid);
            writeln!(out, "{client}:\n    nid: {nid}\n    state: connected")?;
            writeln!(out, "    reply_cnt: {}", slots.count())?;
            writeln!(out, "    reply_released_by_xid: {}", slots.released_by_xid)?;
            writeln!(out, "    reply_released_by_tag: {}", slots.released_by_tag)?;
        }
        for record in clients.awaited.values().map(|it| it.record) {
            let state = if record.absence.is_some() { "late" } else { "awaited" };
            writeln!(out, "{}:\n    nid: {}\n    state: {state}", record.client, record.nid)?;
        }
        Ok(())
    }
}
