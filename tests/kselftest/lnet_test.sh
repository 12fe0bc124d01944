#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# LNet and its TCP driver on one node.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

test_lctl_lists_nids_and_pings() {
	modprobe lnet 'networks="tcp3(eth0)"'
	refused 'LNet is not up' lctl list_nids
	lctl network up
	same 192.0.2.1@tcp3 lctl list_nids
	same $'12345-0@lo\n12345-192.0.2.1@tcp3' lctl ping 192.0.2.1@tcp3
	refused 'failed to ping 192.0.2.9@tcp3' lctl ping 192.0.2.9@tcp3 1
	refused 'Network is unreachable' lctl ping 192.0.2.9@tcp4
	refused 'is not a NID' lctl ping 192.0.2@tcp
}

test_a_mistake_in_the_routes_is_named_and_nothing_comes_up() {
	modprobe lnet 'routes="tcp1 192.0.2.7@tcp; tcp2 192.0.2.300@tcp"'
	refused 'Invalid argument' lctl network up
	logged 'routes: "192.0.2.300@tcp" is refused: expected an IPv4 address'
	refused 'LNet is not up' lctl list_nids
}

test_a_missing_interface_is_named_and_the_others_go_down_again() {
	modprobe lnet 'networks="tcp(eth0),tcp1(eth7)"'
	refused 'Network is down' modprobe ptlrpc
	logged 'tcp1: eth7 is missing, down or without an IP address'
	same '' ss -Hltn 'sport = 988'
}

is_route_down() { lctl get_param -n routes | grep -qE '^tcp1 .* down 192.0.2.7@tcp$'; }

test_the_router_pinger_takes_a_dead_router_out() {
	modprobe lnet 'routes="tcp1 192.0.2.7@tcp"' router_ping_timeout=1
	lctl network up
	eventually is_route_down
	refused 'No route to host' lctl ping 192.0.2.9@tcp1
}

test_the_load_generator_completes_each_kind_of_request() {
	local kind load=/sys/kernel/debug/lnet_load
	modprobe lnet_load
	refused 'Invalid argument' write $load/start '192.0.2.1@tcp ping 65'
	logged '1 to 64 requests in flight'
	for kind in ping write read; do
		write $load/start "192.0.2.1@tcp $kind 2"
		refused 'busy' write $load/start "192.0.2.1@tcp $kind 2"
		eventually grep -qE 'completed=[0-9]{2,} failed=0' $load/counts
		write $load/stop ''
		same '' cat $load/counts
	done
}

is_logged() { (logged "$1") >/dev/null; }

test_an_ordinary_user_can_change_no_setting() {
	local module places=(/sys/fs/lustre /sys/fs/kgnilnd /sys/kernel/debug/{libcfs,lnet,lustre} /dev/lnet)
	modprobe -a kgnilnd lustre_workload
	lustre-lab up
	for module in $(loaded); do
		places+=("/sys/module/$module")
	done
	[ "$(find "${places[@]}" ! -type d ! -type l -perm -200 | wc -l)" -gt 100 ]
	same '' find "${places[@]}" ! -type l '(' -perm /022 -o ! -user root ')'
}

test_an_unprivileged_port_is_refused() {
	modprobe ptlrpc
	exec 3<>/dev/tcp/127.0.0.1/988
	eventually is_logged 'its port is not privileged'
}

test_garbage_on_the_socket_is_refused() {
	modprobe lnet accept=all
	lctl network up
	exec 3<>/dev/tcp/127.0.0.1/988
	echo 'GET / HTTP/1.0, and some more' >&3
	eventually is_logged "does not speak version 3"
}

run_tests
