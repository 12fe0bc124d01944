// SPDX-License-Identifier: GPL-2.0

//! The kernel's side of the interface: who may use it, and what it makes of bad bytes.

use super::*;
use libcfs::{control::flags, error::code::*};
use lnet::admin::wire::{attribute, Attributes};

fn ioctl(
    machine: &Machine,
    caller: Caller,
    number: u32,
    words: &mut [u32],
) -> libcfs::error::Result {
    (words[0], words[1]) = (4 * words.len() as u32, 0x0001_000b);
    machine.ioctl("lnet", caller, 0xc0b8_6500 | number, zerocopy::IntoBytes::as_mut_bytes(words))
}

#[test]
fn an_ordinary_user_can_look_at_the_nets_and_change_nothing() {
    let bench = Bench::new();
    let [_near, router, _far] = chain(&bench);
    let before = run(&router, "export; stats show");
    for line in [
        "lnet unconfigure",
        "net del -n tcp",
        "route add -n tcp2 -g 10.16.0.1@tcp",
        "set routing 0",
        "set tiny_buffers 9",
        "stats reset",
        "fault drop add -s * -d * -r 1",
        "ping 10.16.0.1@tcp",
    ] {
        assert_eq!(
            try_as(Caller::Ordinary, &router, line).unwrap_err(),
            "that needs CAP_SYS_ADMIN"
        );
    }
    for number in [87, 88, 98, 110] {
        assert_eq!(ioctl(&router, Caller::Ordinary, number, &mut [0; 46]), Err(EPERM));
    }
    assert_eq!(run(&router, "export; stats show"), before);
    assert_eq!(try_as(Caller::Ordinary, &router, "net show"), attempt(&router, "net show"));
}

#[test]
fn ioctls_have_lustres_layouts() {
    let bench = Bench::new();
    let [near, router, _far] = chain(&bench);
    let call = |number, words: &mut [u32]| ioctl(&router, Caller::Administrator, number, words);
    let (mut resize, mut pools, mut stats, mut nid) = ([0; 46], [0; 59], [9; 32], [0; 30]);
    resize[8..11].copy_from_slice(&[u32::MAX, 40, 50]);
    call(88, &mut resize).and(call(89, &mut pools)).unwrap();
    assert_eq!(pools[45..58], [0, 2048, 2048, 2048, 1, 40, 40, 40, 256, 50, 50, 50, 1]);
    call(110, &mut [0; 30]).unwrap();
    flood(&near, FAR, 3);
    bench.pass(1);
    call(91, &mut stats).unwrap();
    assert_eq!((stats[7], stats[13], stats[31]), (3, 3 << 20, 0));
    nid[7] = 2;
    call(50, &mut nid).unwrap();
    assert_eq!(nid[2..4], [0x0a20_0101, 0x0002_0001]);
    assert_eq!((call(91, &mut [0; 31]), call(33, &mut [0; 31])), (Err(EINVAL), Err(ENOTTY)));
}

#[test]
fn no_request_causes_a_panic_or_a_leak() {
    const WORDS: &str = "net type,ip2net,net,gateway,hop,priority,interfaces,nid,nids,CPT,credits,\
        peer_timeout,timeout,source,enable,tiny,rule_type,fa_src,da_rate,la_latency,primary nid,\
        tcp,tcp1,eth0,10.16.0.1@tcp,10.16.0.9@tcp,0@lo,*,tcp2 10.*.*.*,é,";
    let (bench, mut random) = (Bench::new(), fastrand::Rng::with_seed(1));
    let machine = node(&bench, &["10.16.0.1"], "net add -n tcp");
    let words: Vec<_> = WORDS.split(',').collect();
    let mut accepted = 0;
    for _ in 0..30_000 {
        let mut out = Attributes::default();
        for _ in 0..random.usize(..7) {
            let number = random.choice([0, 1, 4, -1, 300, i64::MAX, i64::MIN]).unwrap();
            match random.u8(..8) {
                0 => out.nest(attribute::LIST, &Attributes::default()),
                1 | 2 => out.put(attribute::NUMBER, &number.to_ne_bytes()),
                _ => out.put_text(attribute::TEXT, random.choice(&words).unwrap()),
            }
            .unwrap();
        }
        if !out.0.is_empty() && random.u8(..4) == 0 {
            let index = random.usize(..out.0.len());
            out.0[index] = random.u8(..);
        }
        let flags = random.choice([0, flags::CREATE, flags::REPLACE, flags::DUMP]).unwrap();
        let (command, version) = (random.u8(2..18), random.u8(..3));
        let request = Request { command, version, flags, attributes: &out.0 };
        accepted += u32::from(machine.netlink("lnet", Caller::Administrator, request).is_ok());

        let mut words: Vec<_> = (0..random.usize(2..64)).map(|_| random.u32(..)).collect();
        let _ = ioctl(&machine, Caller::Administrator, random.u32(48..112), &mut words);
    }
    assert!(accepted > 1000, "{accepted}");
    assert_leaves_nothing(&machine);
}
