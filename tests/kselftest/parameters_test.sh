#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Module parameters, and the tunables of lctl.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

PTLRPC=/sys/module/ptlrpc/parameters

test_a_bad_value_is_refused_with_its_range_and_the_old_one_stays() {
	modprobe ptlrpc at_max=400
	for value in 86401 -1 4x '' 99999999999999999999; do
		refused 'Invalid argument' write $PTLRPC/at_max "$value"
		logged "at_max: \"$value\" is refused: expected 0 to 86400"
		same 400 cat $PTLRPC/at_max
	done
}

test_a_bad_option_keeps_the_module_from_loading() {
	refused 'Invalid argument' modprobe lnet forwarding=yes
	logged 'forwarding: "yes" is refused: expected disabled or enabled'
}

test_a_value_may_come_with_spaces_and_a_carriage_return() {
	modprobe ptlrpc
	write $PTLRPC/at_min $' 40 \r'
	same 40 cat $PTLRPC/at_min
}

test_modinfo_and_sysfs_have_the_same_parameters() {
	modprobe -a ost mdt lustre ko2iblnd kgnilnd
	for module in libcfs lnet ksocklnd ko2iblnd kgnilnd obdclass ptlrpc ldlm osd ost osc mdt lustre; do
		same "$(modinfo -F parm $module | cut -d: -f1 | sort)" ls /sys/module/$module/parameters
	done
	modinfo -F parm ptlrpc | grep -E '^at_min:The floor .* Default 5; 0 to 86400\. \(uint\)$'
}

test_only_root_changes_anything_and_load_time_parameters_stay() {
	start_file_system a-osc
	same '' find /sys/fs/lustre /sys/kernel/debug/{lnet,lustre,libcfs} $PTLRPC -type f -perm /022
	same 444 stat -c %a /sys/module/lnet/parameters/networks
}

test_ldlm_enqueue_min_is_one_value_under_both_modules() {
	echo 'options ptlrpc ldlm_enqueue_min=260' >/etc/modprobe.d/site.conf
	modprobe ldlm
	rm /etc/modprobe.d/site.conf
	same 260 cat /sys/module/ldlm/parameters/ldlm_enqueue_min
	write /sys/module/ldlm/parameters/ldlm_enqueue_min 70
	same 70 cat $PTLRPC/ldlm_enqueue_min
}

# All that Horn's paper recommends for any kind of node.
test_crays_recommended_options_all_exist() {
	cat >/tmp/site.conf <<-'END'
		options ko2iblnd timeout=10 peer_timeout=40 keepalive=30
		options kgnilnd peer_health=1
		options lnet router_ping_timeout=10 avoid_asym_router_failure=1
		options lnet live_router_check_interval=35 dead_router_check_interval=35
		options ptlrpc at_max=400 at_min=40 ldlm_enqueue_min=260
	END
	modprobe -C /tmp/site.conf -a ko2iblnd kgnilnd ptlrpc
	while read -r _ module settings; do
		for setting in $settings; do
			same "${setting#*=}" cat "/sys/module/$module/parameters/${setting%=*}"
		done
	done </tmp/site.conf
}

# Loses the next sync, and waits for it to time out after the given number of seconds.
next_rpc_times_out_after() {
	: >"$EVENTS"
	lctl set_param 'drop_rules=add 0 opcode=OST_SYNC message=request count=1'
	eventually happened 'rpc.timeout opcode=OST_SYNC'
	grep -E "rpc.timeout opcode=OST_SYNC .* timeout=$1 " "$EVENTS"
	[ "$(sed -n 's/.*OST_SYNC.* waited=//p' "$EVENTS")" -ge "$1" ]
}

test_writing_at_max_changes_the_timeout_of_the_next_rpc() {
	modprobe ptlrpc at_max=400
	start_file_system a-osc
	lctl set_param 'workload.start=private-write a-osc interval_ms=200'
	next_rpc_times_out_after 16
	write $PTLRPC/at_max 2
	next_rpc_times_out_after 4
}

test_lctl_gets_sets_and_lists() {
	start_file_system a-osc b-osc
	same timeout=300 lctl set_param timeout=300
	same $'timeout=300\nping_interval=75' lctl get_param timeout ping_interval
	same 300 cat /sys/module/obdclass/parameters/obd_timeout
	same 2 lctl get_param -n 'obdfilter.*.num_exports'
	same $'osc.a-osc.timeouts\nosc.b-osc.timeouts' lctl list_param 'osc.*.timeouts'
	same $'at_max=\nosc/' lctl list_param -F at_max osc
	lctl list_param -R ldlm | grep -x ldlm.namespaces.filter-lustre-OST0000_UUID.lock_count
	lctl dl | grep -x '  0 UP obdfilter lustre-OST0000 lustre-OST0000_UUID 1'
	same 3 bash -c 'lctl dl | wc -l'
}

test_lctl_names_what_is_wrong_and_a_typo_changes_nothing() {
	refused 'no Lustre module is loaded' lctl get_param timeout
	refused 'obdclass module is not loaded' lctl dl
	modprobe ptlrpc
	refused 'at_maxx: no such parameter' lctl set_param timeout=5 at_maxx=1
	refused 'Invalid argument' lctl set_param timeout=0
	refused 'ping_interval cannot be changed' lctl set_param ping_interval=3
	same 100 lctl get_param -n timeout
}

run_tests
