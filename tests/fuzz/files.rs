// SPDX-License-Identifier: GPL-2.0

//! Writes nonsense to the modules' files in sysfs and debugfs.

use crate::{
    edit::{edited_text, Edit},
    site::{assert_unloads, Site},
};

/// What files take that cannot be read.
const COMMANDS: [&str; 10] = [
    "lustre-OST0001 /srv/lustre/other",
    "b-osc lustre-OST0000 10.16.0.1@tcp:10.16.0.9@tcp",
    "lustre-OST0000",
    "lustre-MDT0000",
    "add 1 opcode=OST_WRITE message=reply count=2 ppm=500000",
    "nid:10.16.0.2@tcp",
    "10.16.0.1@tcp:/lustre",
    "1 lustre-OST0000-osc-MDT0000",
    "clear",
    "1",
];

/// Each pair of edits picks a file and what to write, and then changes that text.
pub(crate) fn run(input: &[u8]) -> bool {
    let (variant, edits) = Edit::parse_all(input);
    let site = Site::new("tcp");
    site.start_targets().unwrap();
    let client = site.client(2);
    site.pass(1);
    let (machine, mut is_refused) = ([&site.server, &client][variant % 2], false);
    for pair in edits.chunks(2) {
        // A workload without a pause would keep simulated time from passing.
        let files: Vec<_> =
            machine.files().into_iter().filter(|it| !it.contains("/workload/")).collect();
        let file = &files[pair[0].place % files.len()];
        let command = COMMANDS[pair[pair.len() - 1].place % COMMANDS.len()];
        let original = machine.read(file).ok().filter(|it| it.len() < 80).unwrap_or(command.into());
        let is_taken = |text: &str| machine.write(file, text).is_ok();
        // A file that refuses everything has not noticed the damage.
        is_refused |= !is_taken(&edited_text(&original, &pair[1..])) && is_taken(&original);
        site.pass(1);
    }
    site.pass(5);
    [&client, &site.server].into_iter().for_each(assert_unloads);
    is_refused
}
