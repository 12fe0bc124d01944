#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Failing allocations, and many loads and unloads. It needs the kernel of `make test-debug`.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

# usage: fail_allocations PERCENT
# Only those that have a module among their nearest callers, and ours are the only modules.
fail_allocations() {
	local kind
	for kind in /sys/kernel/debug/{failslab,fail_page_alloc}; do
		write "$kind/require-start" 0xffffffffa0000000
		write "$kind/require-end" 0xffffffffff000000
		write "$kind/stacktrace-depth" 6
		write "$kind/ignore-gfp-wait" N
		write "$kind/verbose" 0
		write "$kind/times" 1000000
		write "$kind/probability" "$1"
	done
	write /sys/kernel/debug/fail_page_alloc/min-order 0
}

failures() {
	echo $((2000000 - $(cat /sys/kernel/debug/failslab/times) - $(cat /sys/kernel/debug/fail_page_alloc/times)))
}

# usage: use_mounts NAME
# Returns 2 if it reads back something else than it has written, and 1 if a call fails.
use_mounts() {
	local ours=/mnt/lustre/$1 theirs=/mnt/lustre2/$1
	mkdir "$ours" && lfs setstripe -c 2 -S 64K "$ours/file" &&
		dd if=/tmp/pattern of="$ours/file" conv=fsync status=none &&
		mv "$theirs/file" "$theirs/moved" && ls -l "$ours" >/dev/null &&
		cat "$theirs/moved" >/tmp/copy || return 1
	cmp /tmp/pattern /tmp/copy || return 2
	truncate -s 5 "$theirs/moved" && rm -r "$ours" || return 1
}

test_a_mount_outlives_the_failure_of_one_allocation_in_a_hundred() {
	local round=0 status
	head -c 200K /dev/urandom >/tmp/pattern
	modprobe ptlrpc at_min=1 at_max=10 ldlm_enqueue_min=20
	lctl set_param timeout=8
	lustre-lab up
	trap 'fail_allocations 0' EXIT
	fail_allocations 1
	while [ "$(failures)" -lt 100 ]; do
		status=0
		use_mounts "round-$((++round))" || status=$?
		[ $status != 2 ] || fail 'wrong bytes were read'
	done
	fail_allocations 0
	eventually bash -c '! grep -v FULL /sys/fs/lustre/*/*/*_server_uuid'
	use_mounts afterwards
}

test_starting_and_stopping_leave_nothing_behind_when_allocations_fail() {
	modprobe -a ost mdt mgs lustre
	trap 'fail_allocations 0' EXIT
	for _ in {1..10}; do
		fail_allocations 1
		lustre-lab up || [ "$(failures)" -gt 0 ]
		fail_allocations 0
		lustre-lab down
	done
	lustre-lab up
}

test_everything_loads_and_unloads_under_traffic_a_hundred_times() {
	for _ in {1..100}; do
		: >"$EVENTS"
		start_file_system a-osc b-osc
		lctl set_param -n 'workload.start=shared-write a-osc interval_ms=0' \
			'workload.start=shared-write b-osc client=1 interval_ms=0' >/dev/null
		eventually happened 'op.end status=0' 4
		unload_all
	done
}

run_tests
