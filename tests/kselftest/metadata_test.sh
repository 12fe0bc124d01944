#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A metadata target and two of its clients on one node.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

test_clients_make_files_within_their_limits_and_all_unloads_under_them() {
	modprobe -a mdt ost lustre_workload
	record_events
	write /sys/module/mdt/parameters/max_mod_rpcs_per_client 4
	lctl set_param obdfilter.start=lustre-OST0000 mdt.start=lustre-MDT0000 \
		'osc.start=lustre-OST0000-osc-MDT0000 lustre-OST0000 192.0.2.1@tcp' \
		'mdc.start=a-mdc lustre-MDT0000 192.0.2.1@tcp' 'mdc.start=b-mdc lustre-MDT0000 192.0.2.1@tcp'
	lctl set_param 'mdt.lustre-MDT0000.add_ost=0 lustre-OST0000-osc-MDT0000' \
		'workload.start=create a-mdc interval_ms=0' 'workload.start=create b-mdc interval_ms=0'
	eventually happened 'op.end status=0' 100
	! happened 'op.end status=-' || fail 'an operation failed'
	eventually bash -c 'lctl get_param ost.OSS.ost.stats | grep -i ost_destroy'
	same 4 lctl get_param -n mdc.a-mdc.max_mod_rpcs_in_flight
	refused 'out of range' lctl set_param mdc.a-mdc.max_mod_rpcs_in_flight=5
	refused 'is not a store' lr_reader -c "$0"
	rmmod mdt
}

test_a_client_reads_the_configuration_and_both_modules_unload() {
	modprobe mgs
	lctl set_param 'mgs.start=lustre lustre-MDT0000 192.0.2.1@tcp' mgc.query=192.0.2.1@tcp:/lustre
	same 'lustre-MDT0000 0 192.0.2.1@tcp' bash -c 'lctl get_param -n mgc.query | tail -n 1'
	refused 'No such file' lctl set_param mgc.query=192.0.2.1@tcp:/other
	logged 'knows none of that name'
	modprobe -r mgs
	same '' loaded
}

run_tests
