// SPDX-License-Identifier: GPL-2.0

//! Makes a tool's man pages and shell completions from the declaration of its arguments.

#![forbid(unsafe_code)]

use clap::{Command, Parser};
use clap_complete::{generate, Shell};
use std::{env, fs, io, path::Path, process};

/// Parses the command line. With `--write-manual SECTION DIR`, fills that `share` directory and exits.
pub fn parse<P: Parser>() -> P {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    match &arguments[..] {
        [option, section, share] if option == "--write-manual" => {
            let outcome = write(P::command(), &section.to_string_lossy(), share.as_ref());
            if let Err(error) = &outcome {
                eprintln!("cannot write the manual to {}: {error}", share.to_string_lossy());
            }
            process::exit(outcome.is_err().into())
        }
        _ => P::parse(),
    }
}

fn create(path: &Path) -> io::Result<fs::File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::File::create(path)
}

fn write(mut command: Command, section: &str, share: &Path) -> io::Result<()> {
    let name = command.get_name().to_owned();
    for (shell, file) in [
        (Shell::Bash, format!("bash-completion/completions/{name}")),
        (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
        (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
    ] {
        generate(shell, &mut command.clone(), &name, &mut create(&share.join(file))?);
    }
    command = command.disable_help_subcommand(true);
    command.build();
    write_pages(&command, section, &share.join(format!("man/man{section}")))
}

/// One for `command`, and one for each subcommand.
fn write_pages(command: &Command, section: &str, directory: &Path) -> io::Result<()> {
    let page = clap_mangen::Man::new(command.clone()).section(section).source("lustre-rs");
    page.render(&mut create(&directory.join(page.get_filename()))?)?;
    let mut shown = command.get_subcommands().filter(|it| !it.is_hide_set());
    shown.try_for_each(|it| write_pages(it, section, directory))
}
