// SPDX-License-Identifier: GPL-2.0

//! The manual's parameter reference and the defaults in `tune` are what the declarations say.

use super::lab::in_checkout;
use libcfs::host::ModuleInfo;
use lustre_lab::MODULES;
use std::fs;

const MARK: &str = "<!-- What follows is generated from the declarations. -->\n";

fn section(module: &ModuleInfo) -> String {
    let mut text = format!(
        "\n## {}\n\n| Parameter | Default | Range | Writable | Meaning |\n|---|---|---|---|---|\n",
        module.name
    );
    let owner = |wanted: &str| {
        MODULES.iter().find(|it| it.parameters.iter().any(|it| it.name == wanted)).unwrap().name
    };
    for (index, declaration) in module.declarations().enumerate() {
        let spec = declaration.spec;
        let meaning = match index < module.parameters.len() {
            true => spec.description.to_string(),
            false => format!("The same value as `{}` of `{}`.", spec.name, owner(spec.name)),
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

#[test]
fn tune_assumes_the_declared_defaults() {
    for parameter in tune::parameter::ALL {
        let module = MODULES.iter().find(|module| module.name == parameter.module).unwrap();
        let declared = module.declarations().find(|it| it.name == parameter.name).unwrap();
        let default = declared.spec.default_value().to_string();
        assert_eq!(default, parameter.default.to_string(), "{parameter}");
    }
}
