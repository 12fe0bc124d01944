// SPDX-License-Identifier: GPL-2.0

//! One guest that runs one command.

use super::{
    agent::{self, Answer, Request},
    guest::{Guest, GuestSpec},
    switch::Switch,
    Drive, Image,
};
use anyhow::{bail, Result};
use libcfs::host::DRIVE_DIRECTORY;
use std::{
    io::{self, IsTerminal, Write},
    thread,
    time::Duration,
};

/// Runs `command`, or else a shell, in a new guest. Relays its streams and returns its status.
pub fn run_command(image: &Image, mut command: Vec<String>) -> Result<u8> {
    let on_terminal = command.is_empty() && io::stdin().is_terminal();
    match &command[..] {
        [] => command.push("bash".into()),
        // As with ssh, one word with spaces in it is a line for the shell.
        [line] if line.contains(char::is_whitespace) => {
            command = vec!["bash".into(), "-c".into(), line.clone()]
        }
        _ => {}
    }
    let switch = Switch::new(None)?;
    let spec = GuestSpec {
        name: "the guest".into(),
        nics: vec![switch.plug(0, 0, 0, None)?],
        has_terminal: on_terminal,
    };
    let mut guest = Guest::boot(image, spec)?;
    let drive = Drive::new()?;
    guest.wait_until_booted()?;
    guest.configure("guest".into(), vec!["192.0.2.1/24".into()], Vec::new())?;
    guest.mount(DRIVE_DIRECTORY, &drive)?;

    let mut line = guest.sender()?;
    agent::send(&mut line, &Request::Run { command, on_terminal })?;
    if !on_terminal {
        thread::spawn(move || {
            // A job in the background that read its terminal would be stopped.
            if !io::stdin().is_terminal() {
                agent::relay(io::stdin(), |bytes| agent::send(&mut line, &Request::Input(bytes)));
            }
            agent::send(&mut line, &Request::Input(Vec::new()))
        });
    }
    loop {
        match guest.next_answer(Duration::MAX)? {
            Answer::Stdout(bytes) => {
                io::stdout().write_all(&bytes).and_then(|()| io::stdout().flush())?
            }
            Answer::Stderr(bytes) => io::stderr().write_all(&bytes)?,
            Answer::Exited(status) => return guest.check_health().map(|()| status),
            other => bail!("the agent answered {other:?}"),
        }
    }
}
