// SPDX-License-Identifier: GPL-2.0

//! An ordinary program on a mount, beside the workload. It has targets of its own on the first server,
//! and checks its own data.

use super::{Run, RECOVERY_ALLOWANCE};
use crate::{
    cluster::Order,
    event::What,
    scenario::Program,
    topology::{NodeId, PROGRAM_FILE_SYSTEM as NAME},
};
use anyhow::{Context, Result};

pub(super) const MOUNT: &str = "/mnt/lustre";
/// A line for each round: the exit status, the microseconds that it took, and the last line of output.
const ROUNDS: &str = "/tmp/program.rounds";
/// The program is run again for as long as this is there.
const WANTED: &str = "/tmp/program.wanted";
const ENDED: &str = "/tmp/program.ended";

impl<'a> Run<'a> {
    /// The scenario's, if the cluster can run it.
    pub(super) fn program(&self) -> Option<&'a Program> {
        self.scenario.program.as_ref().filter(|_| self.cluster.runs_programs())
    }

    /// Has `host` start the program's targets, which clients find at `nids`.
    pub(super) fn serve_program(
        &mut self,
        host: NodeId,
        nids: &str,
        with_store: &dyn Fn(&str) -> String,
    ) -> Result<()> {
        let (objects, metadata) = (format!("{NAME}-OST0000"), format!("{NAME}-MDT0000"));
        self.command(host, Order::Shell("modprobe -a mdt mgs".into()))?;
        let settings = [
            format!("obdfilter.start={}", with_store(&objects)),
            format!("mdt.start={}", with_store(&metadata)),
            format!("osc.start={objects}-osc-MDT0000 {objects} {nids}"),
            format!("mdt.{metadata}.add_ost=0 {objects}-osc-MDT0000"),
            format!("mgs.start={NAME} {metadata} {nids} {objects} {nids}"),
        ];
        settings.into_iter().try_for_each(|it| self.command(host, Order::SetParam(it)).map(drop))
    }

    pub(super) fn start_program(&mut self) -> Result<()> {
        let Some(Program { client, script }) = self.program() else { return Ok(()) };
        let nids = self.scenario.topology.target_nids(self.servers().start);
        self.write(*client, "/tmp/program", script)?;
        let start = format!(
            "mkdir -p {MOUNT}; mountpoint -q {MOUNT} || mount -t lustre {nids}:/{NAME} {MOUNT}
            touch {ROUNDS} {WANTED}
            (set +e
            while [ -e {WANTED} ]; do
                start=${{EPOCHREALTIME/.}}
                output=$(cd {MOUNT} && bash -e -o pipefail /tmp/program 2>&1)
                echo \"$? $((${{EPOCHREALTIME/.}} - start)) ${{output##*$'\\n'}}\" >>{ROUNDS}
                sleep 1
            done
            touch {ENDED}) </dev/null &>/dev/null &"
        );
        self.rounds = Some(0);
        self.command(*client, Order::Shell(start)).map(drop)
    }

    /// Notes the rounds that have ended since the last call.
    pub(super) fn collect_rounds(&mut self) -> Result<()> {
        let (Some(program), Some(noted)) = (self.program(), self.rounds) else { return Ok(()) };
        let rounds = self.command(program.client, Order::Read(ROUNDS.into()))?;
        for line in rounds.lines().skip(noted) {
            let (status, rest) = line.split_once(' ').context("a round has no status")?;
            let (micros, output) = rest.split_once(' ').context("a round has no length")?;
            let seconds = micros.parse::<f64>()? / 1e6;
            self.note(
                program.client,
                What::ProgramRound { status: status.parse()?, seconds, output: output.into() },
            );
        }
        self.rounds = Some(rounds.lines().count());
        Ok(())
    }

    /// Lets the last round end, and unmounts.
    pub(super) fn end_program(&mut self) -> Result<()> {
        let Some(&Program { client, .. }) = self.program() else { return Ok(()) };
        self.command(client, Order::Shell(format!("rm {WANTED}")))?;
        let stuck = self.wait_for_each(vec![client], RECOVERY_ALLOWANCE, |run, client| {
            Ok(run.cluster.order(client, Order::Read(ENDED.into()))?.is_ok())
        })?;
        self.collect_rounds()?;
        self.rounds = None;
        if stuck.is_empty() {
            return self.command(client, Order::Shell(format!("umount {MOUNT}"))).map(drop);
        }
        self.note(client, What::ProgramStuck);
        Ok(())
    }
}
