# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the kselftests share. They run as root in a guest, and each leaves no module loaded.

# shellcheck source=/dev/null
. ../kselftest/ktap_helpers.sh

OUR_MODULES='^(libcfs|lnet|lnet_load|k[a-z0-9]+lnd|obdclass|ptlrpc|ldlm|osd|tgt|ost|osc|lov|mdt|mdc|mgc|mgs|lustre|lustre_workload) '
EVENTS=/tmp/events

fail() {
	echo "$*"
	exit 1
}

# usage: same EXPECTED COMMAND...
same() {
	local expected=$1 seen
	shift
	seen=$("$@") || fail "$* failed"
	[ "$seen" = "$expected" ] || fail "$*: expected '$expected', got '$seen'"
}

# usage: refused MESSAGE COMMAND...
refused() {
	local expected=$1 seen
	shift
	! seen=$("$@" 2>&1) || fail "$* succeeded"
	[[ $seen == *"$expected"* ]] || fail "$*: expected '$expected', got '$seen'"
}

write() { echo "$2" >"$1"; }

logged() { dmesg | grep -F -- "$1" >/dev/null || fail "the log lacks '$1'"; }

loaded() { grep -oE "$OUR_MODULES" /proc/modules | sort | xargs; }

# Waits for COMMAND to succeed, for as long as a starved guest might need.
eventually() {
	local end=$((SECONDS + 120))
	until "$@"; do
		[ $SECONDS -lt $end ] || fail "gave up waiting for: $*"
		sleep 0.2
	done
}

record_events() { write /sys/module/libcfs/parameters/event_buffer_kb 16384; }

# Whether an event that matches the pattern has been recorded, COUNT times if that is given.
happened() {
	cat /sys/kernel/debug/libcfs/events >>"$EVENTS"
	[ "$(grep -cE -- "$1" "$EVENTS")" -ge "${2:-1}" ]
}

# Starts a target, and a client of it for each name that is given.
start_file_system() {
	modprobe -a ost lustre_workload
	record_events
	lctl set_param -n obdfilter.start=lustre-OST0000 >/dev/null
	for name in "$@"; do
		lctl set_param -n "osc.start=$name lustre-OST0000 192.0.2.1@tcp" >/dev/null
	done
	eventually happened import.connected $#
}

# usage: probe RESULT ARGUMENT...
# Runs one operation on a striped file, which has to succeed with that value.
probe() {
	local expected=$1
	shift
	lctl set_param -n "workload.probe=$*" >/dev/null
	eventually happened probe.end
	same "status=0 value=$expected" sed -n 's/.* probe.end //p' "$EVENTS"
	sed -i /probe.end/d "$EVENTS"
}

unload_all() {
	local module
	[ ! -d /sys/module/lustre ] || lustre-lab down || return
	[ ! -d /sys/module/lnet ] || [ -d /sys/module/ptlrpc ] || lctl network down >/dev/null
	for module in lustre lustre_workload lov mgs mgc mdc mdt osc ost tgt osd ldlm ptlrpc obdclass lnet_load kgnilnd ko2iblnd ksocklnd lnet; do
		[ ! -d /sys/module/$module ] || rmmod $module || return
	done
	[ -d /sys/module/libcfs ] || return 0
	same 'timers=0 pages=0 sockets=0' cat /sys/kernel/debug/libcfs/census
	rmmod libcfs
}

# On a kernel with kmemleak, which reports an object only once it has been the same in two scans.
check_for_leaks() {
	local report=/sys/kernel/debug/kmemleak
	sleep 5
	write $report scan
	write $report scan
	same '' cat $report
}

# Runs every function whose name starts with test_, each from a clean start.
run_tests() {
	local tests name status
	mapfile -t tests < <(compgen -A function test_)
	[ ! -e /sys/kernel/debug/kmemleak ] || tests+=(check_for_leaks)
	ktap_print_header
	ktap_set_plan ${#tests[@]}
	for name in "${tests[@]}"; do
		: >"$EVENTS"
		dmesg -C
		# Not part of a condition, which would switch `set -e` off inside the test.
		(set -e; "$name") >/tmp/output 2>&1
		status=$?
		(unload_all) >>/tmp/output 2>&1 || status=1
		if [ $status = 0 ]; then
			ktap_test_pass "${name#test_}"
		else
			{ cat /tmp/output; dmesg | tail -n 20; } | sed 's/^/# /'
			ktap_test_fail "${name#test_}"
		fi
	done
	ktap_finished
}
