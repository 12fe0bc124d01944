#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Two mounts of a file system on one node. tests/guests/mount.rs has the long tests.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

A=/mnt/lustre
B=/mnt/lustre2

as_user() { setpriv --reuid=1000 --regid=1000 --groups=2000 "$@"; }

check_data() {
	head -c 300000 /dev/urandom >/tmp/data
	lfs setstripe -c 2 -S 64K $A/file
	cat /tmp/data >$A/file
	same 300000 stat -c %s $B/file
	cmp /tmp/data $B/file
	for file in /tmp/data $B/file; do
		truncate -s 70001 "$file"
		echo tail >>"$file"
		echo far | dd of="$file" bs=1 seek=200000 conv=notrunc,fsync status=none
	done
	cmp /tmp/data $A/file
	dd if=$A/file iflag=direct bs=1M status=none | cmp /tmp/data
	same $'2\n65536' lfs getstripe -cS $B/file
	refused 'has a layout already' lfs setstripe -c 1 $B/file
	same 3 grep -c '_UUID' <(lfs df $A)
	cp /usr/bin/echo $A/
	same mapped $B/echo mapped
}

check_names() {
	mkdir -m 770 $A/directory
	chgrp 2000 $B/directory
	as_user touch -d @1000 $A/directory/one
	ln -s one $A/directory/link
	mv $B/directory/one $B/directory/two
	ln $A/directory/two $A/directory/one
	same '2 1000 1000' stat -L -c '%h %u %Y' $B/directory/link
	same $'link\none\ntwo' ls $B/directory
	chmod 700 $B/directory
	refused 'Permission denied' as_user cat $A/directory/one
	exec 3<$A/file
	rm -r $B/file $B/directory
	refused 'No such file' stat $A/file
	cmp /tmp/data <&3
	exec 3<&-
	flock $A/echo flock -n -E 0 $B/echo false
}

check_eviction() {
	write /sys/module/osc/parameters/writeback_delay 3600
	lfs setstripe -i 0 $A/doomed
	exec 3>$A/doomed
	echo lost >&3
	lctl set_param "obdfilter.lustre-OST0000.evict_client=$(lctl get_param -n "$(dirty_client).uuid")"
	refused 'Input/output error' sync $A/doomed
	logged 'pages of /doomed'
	sync
	refused 'Input/output error' sync --file-system $A
	sync --file-system $A
	exec 3>&-
	same 0 stat -c %s $B/doomed
}

dirty_client() { lctl get_param 'osc.lustre-OST0000*.cur_dirty_bytes' | sed -n 's/.cur_dirty_bytes=[1-9].*//p'; }

test_two_mounts_agree_and_a_loss_is_reported() {
	lustre-lab up
	refused 'knows no such file system' mount -t lustre 192.0.2.1@tcp:/other /mnt
	check_data
	check_names
	sync $A/echo
	check_eviction
}

test_the_mount_keeps_the_rules_of_the_vfs() {
	modprobe osc writeback_delay=3600
	lustre-lab up
	same $'20\n20' lctl get_param -n 'osc.lustre-OST0000-osc-[0-9a-f]*.idle_timeout'
	python3 "$CHECKOUT/tests/programs/vfs_rules.py"
}

test_a_mount_that_takes_no_callbacks_agrees_with_another() {
	modprobe osc callbacks=0
	lustre-lab up
	lfs setstripe -c 2 -S 64K $A/file
	for size in 200000 70000; do
		head -c $size /dev/urandom | tee /tmp/data >$A/file
		cmp /tmp/data $B/file
	done
	refused 'Operation not supported' dd if=/tmp/data of=$A/file oflag=append conv=notrunc
	refused 'No such device' python3 -c "import mmap; f = open('$A/file', 'r+b'); mmap.mmap(f.fileno(), 0)"
}

test_a_full_target_fails_the_write_and_keeps_what_it_took() {
	modprobe ost memory_store_mb=8
	lustre-lab up
	refused 'error writing' dd if=/dev/zero of=$A/file bs=64K count=1000
	size=$(stat -c %s $A/file)
	sync $A/file
	cmp <(head -c "$size" /dev/zero) $B/file
	[ "$size" -gt $((4 << 20)) ]
}

test_the_lab_leaves_another_mount_alone() {
	mkdir -p $A
	mount -t tmpfs 192.0.2.9@tcp:/lustre $A
	trap 'umount $A' EXIT
	modprobe lustre
	refused 'unmount it first' lustre-lab up
	lustre-lab down
	mountpoint $A
}

run_tests
