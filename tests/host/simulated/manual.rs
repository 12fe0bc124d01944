// SPDX-License-Identifier: GPL-2.0

//! The manual's references and the defaults in `tune` are what the code says.

use super::lab::in_checkout;
use libcfs::host::ModuleInfo;
use lustre_lab::MODULES;
use std::{fs, path::Path};

const MARK: &str = "<!-- What follows is generated from the declarations. -->\n";

fn section(module: &ModuleInfo) -> String {
    let mut text = format!(
        "\n## {}\n\n| Parameter | Default | Range | Writable | Meaning |\n|---|---|---|---|---|\n",
        module.name
    );
    for (index, declaration) in module.declarations().enumerate() {
        let spec = declaration.spec;
        let meaning = match index < module.parameters.len() {
            true => spec.description.to_string(),
            false => format!("The same value as `{}` of `{}`.", spec.name, declaration.owner),
        };
        let (name, writable) = (declaration.name, if spec.writable { "yes" } else { "no" });
        text += &format!(
            "| `{name}` | {} | {} | {writable} | {meaning} |\n",
            spec.default_value(),
            spec.range()
        );
    }
    text
}

#[test]
fn the_parameter_reference_matches_the_declarations() {
    let manual = fs::read_to_string(in_checkout("Documentation/parameters.md")).unwrap();
    let (introduction, _) = manual.split_once(MARK).unwrap();
    let sections =
        MODULES.iter().filter(|module| module.declarations().count() > 0).map(|it| section(it));
    let expected = format!("{introduction}{MARK}{}", sections.collect::<String>());
    if manual != expected {
        fs::write(in_checkout("build/parameters.md"), expected).unwrap();
        panic!("the reference is out of date; run: cp build/parameters.md Documentation/");
    }
}

/// The format strings of the warnings and errors in the sources at `path`.
fn complaints(path: &Path) -> Vec<String> {
    if path.is_dir() {
        return path.read_dir().unwrap().flat_map(|it| complaints(&it.unwrap().path())).collect();
    }
    if path.extension().is_none_or(|it| it != "rs") {
        return Vec::new();
    }
    let source = fs::read_to_string(path).unwrap();
    let source: String = source.split("\\\n").map(str::trim_start).collect();
    let calls = ["warn!(", "error!("].into_iter().flat_map(|name| source.split(name).skip(1));
    let formats = calls.filter_map(|call| call.trim_start().strip_prefix('"')?.split('"').next());
    formats.map(String::from).collect()
}

#[test]
fn the_list_of_log_messages_has_every_warning_and_error_and_no_other() {
    let manual = fs::read_to_string(in_checkout("Documentation/messages.md")).unwrap();
    let cells = manual.lines().filter_map(|row| row.split('|').nth(1));
    let listed: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    let directories = ["rust", "lnet", "lnd", "obdclass", "ptlrpc", "ldlm", "fs"];
    let logged: Vec<_> = directories.iter().flat_map(|it| complaints(&in_checkout(it))).collect();
    let fits = |entry: &str, format: &str| entry.split("...").all(|part| format.contains(part));

    let missing: Vec<_> = logged.iter().filter(|it| !listed.iter().any(|e| fits(e, it))).collect();
    let stale: Vec<_> = listed.iter().filter(|e| !logged.iter().any(|it| fits(e, it))).collect();
    assert!(logged.len() > 50 && missing.is_empty() && stale.is_empty(), "{missing:#?} {stale:#?}");
}

#[test]
fn tune_assumes_the_declared_defaults() {
    for parameter in tune::parameter::ALL {
        let module = MODULES.iter().find(|module| module.name == parameter.module).unwrap();
        let declared = module.declarations().find(|it| it.name == parameter.name).unwrap();
        let default = declared.spec.default_value().to_string();
        assert_eq!(default, parameter.default.to_string(), "{parameter}");
    }
}
