// SPDX-License-Identifier: GPL-2.0

//! modprobe.d files as people write and save them, and their corrected copies.

use super::site::{findings, Site, FILES};

#[test]
fn what_modprobe_reads_well_changes_nothing() {
    for (from, to) in [
        ("at_max=400", "at-max=\"400\""),
        ("at_max=400", "at_max=600 at_max=0x190"),
        ("options kgnilnd", " options\tkgnilnd "),
        (
            "peer_health=0",
            "peer_health=0 peer_timeout=-1\nblacklist x\noptions i915 at_max = a # b",
        ),
        ("peer_health=0", "peer_health=0\n# a comment\\\nthat goes on\ninstall x echo \""),
        ("ptlrpc ldlm_enqueue_min=260", "ldlm ldlm_enqueue_min=260"),
    ] {
        assert_eq!(Site::with("client", from, to).check(), Site::advised().check(), "{to}");
    }
}

#[test]
fn a_value_in_single_quotes_may_have_spaces() {
    let text = tune::input::Text::new("options lnet ip2nets='tcp0 10.0.0.*' accept=all");
    let file = tune::modprobe::File::parse("site.conf".as_ref(), text);
    let values: Vec<_> = file.options[0].settings.iter().map(|it| it.value.as_deref()).collect();
    assert_eq!(values, [Some("tcp0 10.0.0.*"), Some("all")]);
    assert!(file.flaws.iter().all(|it| it.kind == tune::modprobe::FlawKind::SingleQuotes));
    assert_eq!(file.flaws.len(), 1);
}

#[test]
fn what_modprobe_would_misread_is_read_as_meant_with_a_warning_and_corrected() {
    let text = Site::advised().read("router.conf");
    let forms: [(Vec<u8>, usize); 11] = [
        (format!("\u{feff}{text}").into(), 1),
        (text.replace('\n', "\r\n").into(), 1),
        (text.replace('\n', "\r").into(), 1),
        (text.encode_utf16().flat_map(u16::to_le_bytes).collect(), 1),
        (text.replacen("\\\n", "\\ \n", 1).into(), 3),
        (text.replace("=50", " = 50").into(), 5),
        (text.replace("=50", "='50'").into(), 5),
        (text.replace("health=1", "health=1 # was peer_health=0").into(), 6),
        (text.replace("options kgnilnd", "Options kgnilnd").into(), 6),
        (text.replace(" peer_timeout", "\u{a0}peer_timeout").into(), 7),
        (text.replace(" peer_timeout", " PEER_timeout").into(), 7),
    ];
    for (bytes, line) in forms {
        let site = Site::advised();
        site.write("router.conf", bytes);
        let (result, corrected) = (site.check(), site.check_corrected());
        let warnings = findings(&result, "misread");
        assert!(warnings.len() == 1 && warnings[0].contains(&format!(":{line} ")), "{warnings:?}");
        assert_eq!([&result["passed"], &corrected["passed"]], [true, true], "{warnings:?}");
        assert_eq!(findings(&corrected, "misread"), [""; 0]);
    }
}

#[test]
fn a_line_that_has_no_effect_is_pointed_out() {
    for (from, to, rule) in [
        ("options ko2iblnd", "option ko2iblnd", "misread"),
        ("options ko2iblnd", "# RDMA \\\noptions ko2iblnd", "misread"),
        ("keepalive=30", "keepalive=030", "misread"),
        ("keepalive", "keep_alive", "misspelt"),
        ("ptlrpc ldlm", "lnet ldlm", "misspelt"),
    ] {
        let result = Site::with("server", from, to).check();
        assert_eq!((findings(&result, rule).len(), &result["passed"]), (1, &false.into()), "{to}");
    }
}

#[test]
fn bad_input_is_named_with_its_line() {
    for (text, expected) in [
        ("\noptions ptlrpc at_max=4OO at_max=400", "client.conf:2: at_max is \"4OO\""),
        ("options ptlrpc \\\n at_min=-1", "client.conf:2: at_min is \"-1\""),
        ("options ptlrpc at_min=1\\\nat_max=2", "client.conf:1: at_min is \"1at_max=2\""),
        ("options lnet routes=\"tcp", "client.conf:1: a closing quote is missing"),
        (
            "# A scenario\nduration = 60\n[clients]\noptions = []",
            "client.conf:2: \"duration\" is no command",
        ),
    ] {
        let site = Site::advised();
        site.write("client.conf", text);
        let complaint = site.run(&format!("{FILES} --write @new")).unwrap_err();
        assert!(complaint.starts_with(expected), "{complaint}");
        assert!(!site.path("new").exists());
    }
}

#[test]
fn directories_are_read_in_the_order_of_their_files_names() {
    let site = Site::advised();
    site.write("lib/10-lustre.conf", site.read("client.conf"));
    site.write("etc/05-early.conf", b"# R\xe9glages\noptions ptlrpc at_max=100");
    site.write("etc/20-site.conf", "options ptlrpc at_max=300");
    for unread in ["lib/20-site.conf", "etc/30-old.conf.bak", "etc/.hidden.conf", "etc/x/y.conf"] {
        site.write(unread, "options ptlrpc at_max=200");
    }
    let result = site.run("--client @etc --client @lib --server @server.conf").unwrap();
    assert_eq!(result["worst_case"]["io_delay"], 600);
    assert_eq!(findings(&result, "skipped-file").len(), 3);

    site.write("other/lustre", "");
    let complaint = site.run("--client @other --server @server.conf").unwrap_err();
    assert!(complaint.starts_with("other: this directory has no file"), "{complaint}");
}

#[test]
fn a_corrected_file_differs_only_where_it_must_and_replaces_nothing() {
    let site = Site::with("router", "timeout=50", "timeout=5 routes=\"tcp 1@gni; # none\"");
    site.check_corrected();
    assert_eq!(
        site.read("new/router/router.conf"),
        site.read("router.conf").replace("=5 ", "=50 ")
    );
    assert_eq!(site.read("new/client/client.conf"), site.read("client.conf"));

    site.write("used/server/notes", "");
    let complaint = site.run(&format!("{FILES} --write @used")).unwrap_err();
    assert!(complaint.starts_with("used/server: this exists already"), "{complaint}");
    assert!(!site.path("used/client").exists());
}

#[test]
fn the_newer_name_sets_both_intervals() {
    for (client, expected) in [(60, "alive_router_check_interval=60"), (90, "interval=90\n")] {
        let site = Site::with("router", "timeout=50", "timeout=50 alive_router_check_interval=30");
        let line = format!("options lnet dead_router_check_interval={client}");
        site.write("client.conf", site.read("client.conf") + &line);
        assert_eq!(findings(&site.check(), "router-pings").len(), 2);
        assert_eq!(site.check_corrected()["passed"], true);
        assert!(site.read("new/router/router.conf").contains(expected));
    }
}
