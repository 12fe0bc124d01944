// SPDX-License-Identifier: GPL-2.0

//! Targets for fuzzing. Each reads any bytes as edits to valid input, and panics if that does harm.

#![forbid(unsafe_code)]

mod edit;
mod files;
mod netlink;
mod site;
mod store;
mod text;
mod traffic;

/// Returns whether the damage was noticed, which shows that the input has had an effect.
pub type Target = fn(&[u8]) -> bool;

/// Each with its name.
pub const TARGETS: [(&str, Target); 5] = [
    ("traffic", traffic::run),
    ("store", store::run),
    ("files", files::run),
    ("netlink", netlink::run),
    ("text", text::run),
];

#[cfg(test)]
mod tests {
    use super::*;

    fn on_seeded_input(target: Target, seeds: u64) {
        let noticed = (0..seeds).filter(|&seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut input = vec![0; 1 + random.usize(1..6) * edit::Edit::LEN];
            random.fill(&mut input);
            std::panic::catch_unwind(|| target(&input)).unwrap_or_else(|_| panic!("seed {seed}"))
        });
        let noticed = noticed.count() as u64;
        assert!((1..seeds).contains(&noticed), "{noticed} of {seeds} were noticed");
    }

    /// Each file's name starts with that of its target.
    #[test]
    fn what_the_fuzzer_has_found_does_no_more_harm() {
        for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/found")).unwrap() {
            let file = file.unwrap();
            let name = file.file_name().into_string().unwrap();
            let (_, target) = TARGETS.iter().find(|it| name.starts_with(it.0)).unwrap();
            println!("{name}");
            target(&std::fs::read(file.path()).unwrap());
        }
    }

    #[test]
    fn nodes_outlive_damaged_traffic() {
        assert!((0..site::NETS.len() as u8).all(|net| !traffic::run(&[net])));
        on_seeded_input(traffic::run, 100);
    }

    #[test]
    fn a_target_outlives_a_damaged_store() {
        on_seeded_input(store::run, 300);
    }

    #[test]
    fn a_node_outlives_nonsense_in_its_control_files() {
        on_seeded_input(files::run, 300);
    }

    #[test]
    fn lnet_outlives_damaged_netlink_requests() {
        on_seeded_input(netlink::run, 1000);
    }

    #[test]
    fn no_text_makes_a_parser_panic() {
        on_seeded_input(text::run, 5000);
    }
}
