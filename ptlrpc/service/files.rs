// SPDX-License-Identifier: GPL-2.0

//! The files of a service.

use super::{delay::Setting, Service, Shared, MAX_REQUESTS};
use crate::stats::Stats;
use libcfs::{
    files::{Directory, Files},
    prelude::*,
};

impl Service {
    /// Gives the service a directory in `parent`.
    pub fn with_files(mut self, parent: &Directory) -> Result<Self> {
        let mut files = Files::new(parent.child(self.shared.spec.name)?);
        let shared = self.shared.clone();
        files.show("timeouts", move |out| {
            write!(out, "{:>10}", "service")?;
            let estimate = shared.measurements.lock().estimate;
            estimate.show(out, estimate.get(shared.rpc.bounds()))
        })?;
        let mut add = |name: &str,
                       show: fn(&Shared, &mut Text) -> Result,
                       store: fn(&Shared, &str) -> Result| {
            let (reader, writer) = (self.shared.clone(), self.shared.clone());
            files.setting(name, move |out| show(&reader, out), move |text| store(&writer, text))
        };
        add("stats", |it, out| it.measurements.lock().stats.show(out), Shared::clear_stats)?;
        add("nrs_policies", Shared::show_policies, Shared::set_policy)?;
        add("threads_max", Shared::show_handlers, Shared::set_handlers)?;
        for setting in [Setting::Min, Setting::Max, Setting::Share] {
            let (reader, writer, name) = (self.shared.clone(), self.shared.clone(), setting.name());
            files.setting(
                &text!("nrs_delay_{name}")?,
                move |out| {
                    writeln!(out, "reg_delay_{name}:{}", reader.scheduler.delay.lock().get(setting))
                },
                move |text| writer.scheduler.delay.lock().set(setting, text),
            )?;
        }
        self.files = Some(files);
        Ok(self)
    }
}

impl Shared {
    fn clear_stats(&self, _: &str) -> Result {
        self.measurements.lock().stats = Stats::new();
        Ok(())
    }

    fn show_handlers(&self, out: &mut Text) -> Result {
        writeln!(out, "{}", self.scheduler.regular.total())
    }

    fn set_handlers(&self, text: &str) -> Result {
        let Ok(count @ 1..=MAX_REQUESTS) = text.parse() else {
            return Err(refuse!(
                EINVAL,
                "threads_max: {text:?} is refused: expected 1 to {MAX_REQUESTS}"
            ));
        };
        [&self.scheduler.regular, &self.scheduler.urgent].iter().for_each(|it| it.set_total(count));
        Ok(())
    }

    fn show_policies(&self, out: &mut Text) -> Result {
        let (scheduler, is_delaying) = (&self.scheduler, self.scheduler.delay.lock().is_on);
        for (queue, handlers, has_delay) in
            [("regular", &scheduler.regular, true), ("high_priority", &scheduler.urgent, false)]
        {
            let active = i64::from(handlers.in_use());
            let queued = (i64::from(handlers.total()) - active - handlers.balance().0).max(0);
            writeln!(
                out,
                "{queue}_requests:\n  - name: fifo\n    state: started\n    fallback: yes"
            )?;
            writeln!(out, "    queued: {queued}\n    active: {active}\n")?;
            if has_delay {
                let state = if is_delaying { "started" } else { "stopped" };
                writeln!(out, "  - name: delay\n    state: {state}\n    fallback: no\n")?;
            }
        }
        Ok(())
    }

    fn set_policy(&self, text: &str) -> Result {
        let name = text.strip_suffix(" reg").unwrap_or(text).trim();
        let Some(index) = ["fifo", "delay"].iter().position(|it| it.eq_ignore_ascii_case(name))
        else {
            return Err(refuse!(
                EINVAL,
                "nrs_policies: {text:?} is refused: expected fifo or delay"
            ));
        };
        self.scheduler.delay.lock().is_on = index == 1;
        Ok(())
    }
}
