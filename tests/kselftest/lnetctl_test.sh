#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# lnetctl and the kernel interface behind it, on one node.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

SELF=192.0.2.1@tcp

configure() {
	modprobe lnet
	lnetctl lnet configure
	lnetctl net add --net tcp --if eth0 --peer-credits 16
}

shows() { lnetctl "${@:2}" | grep -F -- "$1" >/dev/null || fail "lnetctl ${*:2} lacks '$1'"; }

test_nets_and_routes_come_and_go_and_an_export_restores_them() {
	refused 'the lnet module is not loaded' lnetctl net show
	configure
	refused 'tcp1: eth7 is missing, down or without an address' lnetctl net add --net tcp1 --if eth7
	# More than fits one buffer of a dump.
	for net in 1 2 3 4; do
		printf 'route:\n- net: tcp%s\n  gateway: 192.0.2.[2-41]@tcp\n' $net
	done | lnetctl import
	same 160 grep -c gateway <(lnetctl route show -v)
	lnetctl set routing 1
	lnetctl export --backup /tmp/lnet.conf
	lnetctl net del --net tcp
	same '' lnetctl route show
	same '' ss -Hltn 'sport = 988'
	lnetctl set routing 0
	lnetctl import /tmp/lnet.conf
	same "$(sort /tmp/lnet.conf)" sort <(lnetctl export --backup)
	shows 'peer_credits: 16' net show -v
}

test_the_service_puts_the_node_where_its_file_says() {
	ip link add second type veth peer name third
	ip address add 198.51.100.1/24 dev second
	ip link set second up
	ip link set third up
	printf 'net:\n- net type: tcp\n  interfaces: [second]\n  tcp bonding: 0\n' >/etc/lnet.conf
	sed -n 's/^ExecStart=//p' "$CHECKOUT/packaging/lnet.service" | sed 's|/usr/sbin/||g' | sh -e
	rm /etc/lnet.conf
	same 198.51.100.1@tcp lctl list_nids
	echo '198.51.100.1 this-node' >>/etc/hosts
	same $'12345-0@lo\n12345-198.51.100.1@tcp' lctl ping this-node@tcp
	lnetctl lnet unconfigure
	ip link delete second
}

test_fault_rules_drop_and_delay_pings() {
	configure
	lnetctl fault drop add --source '*@tcp' --dest $SELF --rate 1 --message GET
	refused 'Connection timed out' lnetctl ping --timeout 1 $SELF
	shows 'ds_dropped: 1' fault drop show
	lnetctl fault drop del --all
	lnetctl fault delay add --source '*' --dest '*' --rate 1 --latency 600
	refused 'Connection timed out' lnetctl ping --timeout 1 $SELF
	lnetctl fault delay del --all
	shows "nid: $SELF" ping $SELF
	# The module unloads with a message held back.
	lnetctl fault delay add --source '*' --dest '*' --rate 1 --latency 600
	refused 'Connection timed out' lnetctl ping --timeout 1 $SELF
}

test_only_cap_sys_admin_changes_anything() {
	local before command nobody=(setpriv --reuid=65534 --regid=65534 --clear-groups)
	configure
	before=$(lnetctl export --backup)
	for command in 'lnet unconfigure' 'net del --net tcp' 'set routing 1' 'set tiny_buffers 9' \
		'route add --net tcp1 --gateway 192.0.2.7@tcp' 'stats reset' 'fault drop del --all'; do
		# shellcheck disable=SC2086
		refused CAP_SYS_ADMIN "${nobody[@]}" lnetctl $command
	done
	refused CAP_SYS_ADMIN setpriv --bounding-set=-sys_admin lnetctl set routing 1
	same 600 stat -c %a /dev/lnet
	same "$before" lnetctl export --backup
	same "$(lnetctl net show)" "${nobody[@]}" lnetctl net show
}

has_nid() { [ "$(lctl list_nids 2>&1)" = "$1" ]; }

test_config_on_load_brings_the_nets_up_and_an_open_device_holds_the_module() {
	modprobe lnet config_on_load=1 networks=tcp5
	eventually has_nid 192.0.2.1@tcp5
	lnetctl lnet unconfigure
	rmmod ksocklnd
	refused 'in use' rmmod lnet 3</dev/lnet
}

run_tests
