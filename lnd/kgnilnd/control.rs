// SPDX-License-Identifier: GPL-2.0

//! `/sys/fs/kgnilnd/control`, through which the fabric manager's events come in.

use crate::Gni;
use libcfs::{
    files::{Directory, Files, Tree},
    prelude::*,
};
use lnet::{driver::Interface, Nid};

pub(crate) fn create(gni: &Arc<Gni>) -> Result<Files> {
    let (mut files, reader, writer) =
        (Files::new(Directory::root(Tree::Sysfs, "kgnilnd")?), gni.clone(), gni.clone());
    files.setting(
        "control",
        move |out| reader.health.show(out),
        move |text| writer.take_event(text),
    )?;
    Ok(files)
}

impl Gni {
    fn take_event(&self, text: &str) -> Result {
        let (verb, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        let nodes = || rest.split_whitespace().map(|node| node.parse::<u32>().ok());
        let has_nodes = nodes().next().is_some() && nodes().all(|node| node.is_some());
        let is = |word: &str| verb.eq_ignore_ascii_case(word);
        // Held throughout, so that no interface can close under us.
        let interfaces = &self.interfaces.lock()[..];
        match (rest.is_empty(), has_nodes) {
            (true, _) if is("quiesce") => self.quiesce(interfaces),
            (true, _) if is("resume") => self.resume(interfaces),
            (_, true) if is("node-down") => {
                nodes().flatten().for_each(|node| self.node_down(interfaces, node))
            }
            (_, true) if is("node-up") => {
                nodes().flatten().for_each(|node| self.health.mark_up(node))
            }
            _ => {
                let usage = "expected quiesce, resume, node-down NODE... or node-up NODE...";
                return Err(refuse!(EINVAL, "control: {text:?} is refused: {usage}"));
            }
        }
        Ok(())
    }

    fn quiesce(&self, interfaces: &[Arc<Interface>]) {
        if self.health.set_quiesced(true) {
            warn!("Quiesce start: hardware quiesce");
            event!("quiesce.start");
            interfaces.iter().for_each(|interface| interface.set_paused(true));
        }
    }

    fn resume(&self, interfaces: &[Arc<Interface>]) {
        if self.health.set_quiesced(false) {
            warn!("Quiesce complete: hardware quiesce");
            event!("quiesce.complete");
            for interface in interfaces {
                interface.set_paused(false);
                interface.pardon_all();
                self.reconnect_to_routers(interface);
            }
        }
    }

    fn node_down(&self, interfaces: &[Arc<Interface>], node: u32) {
        self.health.mark_down(node);
        for interface in interfaces {
            interface.declare_dead(Nid::new(interface.nid().net(), node));
        }
    }

    pub(crate) fn reconnect_to_routers(&self, interface: &Arc<Interface>) {
        if self.params.fast_reconn.is_on() {
            // Without memory it is left to the router pinger.
            let _ = Interface::connect_to_gateways(interface);
        }
    }
}
