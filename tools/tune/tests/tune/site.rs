// SPDX-License-Identifier: GPL-2.0

//! A scratch copy of the files in `packaging/modprobe.d`.

use clap::{Args, Command, FromArgMatches};
use serde_json::Value;
use std::{fs, path::PathBuf};
use tempfile::TempDir;
use tune::Arguments;

pub(crate) const FILES: &str = "--client @client.conf --router @router.conf --server @server.conf";

pub(crate) struct Site(TempDir);

impl Site {
    pub(crate) fn advised() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        site.write("client.conf", include_str!("../../../../packaging/modprobe.d/client.conf"));
        site.write("router.conf", include_str!("../../../../packaging/modprobe.d/router.conf"));
        site.write("server.conf", include_str!("../../../../packaging/modprobe.d/server.conf"));
        site
    }

    /// The advised files, with one replacement in that of `role`.
    #[track_caller]
    pub(crate) fn with(role: &str, from: &str, to: &str) -> Self {
        let (site, name) = (Self::advised(), format!("{role}.conf"));
        assert!(site.read(&name).contains(from), "{name} lacks {from}");
        site.write(&name, site.read(&name).replace(from, to));
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    /// Runs with `arguments`, in which `@` is the site's directory. The result omits that.
    pub(crate) fn run(&self, arguments: &str) -> Result<Value, String> {
        let directory = format!("{}/", self.0.path().display());
        let words = arguments.split_whitespace().map(|word| word.replace('@', &directory));
        let command = Arguments::augment_args(Command::new("tune").no_binary_name(true));
        let matches = command.try_get_matches_from(words).map_err(|error| error.to_string())?;
        let advice = Arguments::from_arg_matches(&matches).unwrap().run();
        let advice = advice.map_err(|error| error.to_string().replace(&directory, ""))?;
        let json = serde_json::to_string(&advice).unwrap().replace(&directory, "");
        Ok(serde_json::from_str(&json).unwrap())
    }

    #[track_caller]
    pub(crate) fn check(&self) -> Value {
        self.run(FILES).unwrap()
    }

    /// Writes corrected files, and checks those.
    #[track_caller]
    pub(crate) fn check_corrected(&self) -> Value {
        self.run(&format!("{FILES} --write @new")).unwrap();
        self.run("--client @new/client --router @new/router --server @new/server").unwrap()
    }
}

/// `FILE:LINE RULE: MEND` for each finding whose severity or rule is `wanted`.
pub(crate) fn findings(result: &Value, wanted: &str) -> Vec<String> {
    let all = result["findings"].as_array().unwrap().iter();
    let describe = |it: &Value| {
        format!("{}:{} {}: {}", it["file"], it["line"], it["rule"], it["mend"]).replace('"', "")
    };
    all.filter(|it| it["severity"] == wanted || it["rule"] == wanted).map(describe).collect()
}
