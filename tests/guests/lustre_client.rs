// SPDX-License-Identifier: GPL-2.0

//! Real Lustre's client on our management, metadata and object targets.

use crate::{lustre_mdt::contend_for_file_lock, lustre_ost::mount, Lab, Needs, Test};
use anyhow::{ensure, Result};
use lustre_lab::qemu::{Drive, Host};

pub(crate) const TESTS: &[Test] =
    &[("lustre_client::mounts_our_targets", Needs::RealLustre, mounts_our_targets)];

const NID: &str = "10.0.0.1@tcp";

/// Scripts for the client. `one` and `two` are mounts of their own, each with its own caches.
const PRELUDE: &str = r#"set -o pipefail; one=/mnt/lustre two=/mnt/lustre2
same() { [ "$1" = "$2" ] || { echo "expected '$1', and not '$2'"; false; }; }
fails() { local out; ! out=$("${@:2}" 2>&1) && [[ $out = *$1* ]] || same "$1" "$out"; }
as_user() { setpriv --reuid 500 --regid 500 --clear-groups "$@"; }
"#;

const DATA: &str = r#"
head -c 5000000 /dev/urandom >/tmp/data
lfs setstripe -c 2 -S 128K -i 1 $one/striped
same '2 131072 1' "$(for what in c S i; do lfs getstripe -$what $two/striped; done | xargs)"
fails 'already' lfs setstripe -c 1 $one/striped
cp /tmp/data $one/striped
same 5000000 $(stat -c %s $two/striped)
cmp /tmp/data $two/striped
for file in /tmp/data $two/striped; do truncate -s 300001 $file; echo more >>$file; done
cmp /tmp/data $one/striped
dd if=$one/striped of=$one/direct bs=128K count=2 iflag=direct oflag=direct conv=fsync
cmp -n 262144 /tmp/data $two/direct
same 0 $(dd if=$two/direct bs=4K skip=100 count=1 iflag=direct | wc -c)
lfs setstripe -c 2 -S 64K $one/sparse; truncate -s 1M $one/sparse; cmp -n 1048576 /dev/zero $two/sparse
echo x | dd of=$one/hole bs=4K seek=300; truncate -s 1M $two/hole; cmp $one/hole $one/sparse
rm $one/hole $one/sparse
python3 -c "import mmap; f = open('$one/direct', 'r+b'); mmap.mmap(f.fileno(), 0)[-6:] = b'mapped'"
same mapped $(tail -c 6 $two/direct)
cp /bin/echo $one/program; same ran $($two/program ran)
lfs df $one | grep OST0001; [ $(stat -f -c %b $one) -gt 0 ]
"#;

const NAMES: &str = r#"
mkdir -p $one/tree/sub; echo text >$one/tree/sub/file
fails 'File exists' mkdir $two/tree
ln $one/tree/sub/file $one/tree/hard; ln -s sub/file $one/tree/soft; mkfifo $one/tree/pipe
same 'text 2' "$(cat $two/tree/soft) $(stat -c %h $two/tree/hard)"
mv $two/tree/sub $two/tree/moved; fails 'No such file' cat $one/tree/soft
same 'hard moved pipe soft' "$(ls $one/tree | xargs)"
mkdir $one/many; (cd $one/many; seq -f 'a-name-that-fills-pages-sooner-%g' 200 | xargs touch)
same 200 $(ls -l $two/many | grep -c a-name); rm -r $two/many $two/tree
exec 3<$one/direct; rm $two/direct; cmp -n 200000 /tmp/data - <&3; exec 3<&-
same 'program striped' "$(ls $one | xargs)"
"#;

const ATTRIBUTES: &str = r#"
echo text >$one/file; touch -d @1000000000 $one/file; chown 7:8 $one/file; chmod 640 $one/file
same '1000000000 7 8 640' "$(stat -c '%Y %u %g %a' $two/file)"
echo more >>$one/file; [ $(stat -c %Y $two/file) -gt 1000000000 ]
fails 'Permission denied' as_user cat $two/file
chmod 666 $one/file; as_user touch $two/file; as_user truncate -s 2 $two/file; same te $(cat $one/file)
# The library turns EOPNOTSUPP into this.
fails 'Inappropriate ioctl' lfs setstripe -E 1M -E -1 $one/components
mkdir $one/wide; lfs setstripe -c 2 $one/wide; touch $one/wide/file
[ $(lfs getstripe -dc $one/wide) = 2 ]; [ $(lfs getstripe -c $one/wide/file) = 2 ]; rm -r $one/wide
"#;

fn start_targets(server: &mut Host, ost_count: usize) -> Result<()> {
    let mut script = "lctl set_param 'mdt.start=lustre-MDT0000 /srv/shared/mdt'\n".to_string();
    for index in 0..ost_count {
        script += &start_ost(index);
    }
    server.run(&script).map(drop)
}

fn start_ost(index: usize) -> String {
    let (target, device) =
        (format!("lustre-OST000{index}"), format!("lustre-OST000{index}-osc-MDT0000"));
    format!(
        "lctl set_param 'obdfilter.start={target} /srv/shared/ost{index}' 'osc.start={device} {target} {NID}'
        lctl set_param 'mdt.lustre-MDT0000.add_ost={index} {device}'\n"
    )
}

fn mounts_our_targets(lab: &Lab) -> Result<()> {
    let mut server = lab.rig.boot(&lab.ours, "server", &[(0, "10.0.0.1/24")])?;
    let mut client = lab.rig.boot(lab.lustre(), "client", &[(0, "10.0.0.2/24")])?;
    let drive = Drive::new()?;
    server.mount("/srv/shared", &drive)?;
    server.run("modprobe libcfs event_buffer_kb=4096; modprobe -a mgs mdt ost lustre_workload")?;
    start_targets(&mut server, 1)?;
    server.run(&format!(
        "lctl set_param 'mgs.start=lustre lustre-MDT0000 {NID} lustre-OST0000 {NID}'"
    ))?;
    mount(&mut client, NID)?;
    let on = |client: &mut Host, script: &str| client.run(&format!("{PRELUDE}{script}"));
    on(&mut client, &format!("fails 'No such file' mount -t lustre {NID}:/other /mnt"))?;

    // The first mount has to hear of this target, and of the settings that fill the log's next chunk.
    server.run(&format!(
        "for count in $(seq 20) 1; do lctl set_param mgs.lustre-MGS.stripe_count=$count; done
        {} lctl set_param 'mgs.lustre-MGS.add_target=lustre-OST0001 {NID}:10.0.0.9@tcp'",
        start_ost(1)
    ))?;
    client.wait_for("lfs df /mnt/lustre | grep 'OST0001.*%'")?;
    on(&mut client, &format!("dmesg -C; mkdir $two; mount -t lustre {NID}:/lustre $two"))?;
    for script in [DATA, NAMES, ATTRIBUTES] {
        on(&mut client, script)?;
    }
    server.run(&format!("lctl set_param 'mdc.start=a-mdc lustre-MDT0000 {NID}'"))?;
    contend_for_file_lock(&mut client, &mut server)?;
    let log = client.run("dmesg")?;
    ensure!(!log.contains("LustreError"), "{log}");

    survive_crash(lab, server, &drive, &mut client)
}

/// The client has an open file, a lock on it and changes that are not committed.
fn survive_crash(lab: &Lab, mut server: Host, drive: &Drive, client: &mut Host) -> Result<()> {
    server.run(
        "lctl set_param mdc.stop=a-mdc; echo 3600000 >/sys/module/osd/parameters/commit_interval_ms",
    )?;
    client.run(&format!(
        "{PRELUDE} flock $one/file sh -c 'touch /tmp/locked; exec sleep 1000' </dev/null &>/dev/null &
        echo $! >/tmp/holder; until [ -e /tmp/locked ]; do sleep .2; done
        sync $one/file; mkdir $one/late; lfs setstripe -c 2 $one/late/file; cp /tmp/data $one/late/file"
    ))?;
    drop(server);
    let mut server = lab.rig.boot(&lab.ours, "server", &[(0, "10.0.0.1/24")])?;
    server.mount("/srv/shared", drive)?;
    server.run("modprobe -a mdt ost")?;
    start_targets(&mut server, 2)?;
    client.run(&format!(
        "{PRELUDE} cmp /tmp/data $two/late/file
        fails 'failed to get lock' flock --verbose -n $two/file true
        holder=$(cat /tmp/holder); kill $(cat /proc/$holder/task/$holder/children)
        flock -w 60 $two/file true
        if dmesg | grep 'evicted by lustre-'; then false; fi"
    ))?;
    server.run("lctl get_param -n mdt.*.recovery_status | grep 'replayed_requests: [1-9]'")?;
    client.run("umount /mnt/lustre /mnt/lustre2")?;
    server.run("[ $(lctl get_param -n mdt.*.num_exports) = 0 ]").map(drop)
}
