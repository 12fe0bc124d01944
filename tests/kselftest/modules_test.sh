#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Loading and unloading.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

test_ptlrpc_loads_with_an_option_and_all_unloads_ten_times_over() {
	for _ in {1..10}; do
		modprobe ptlrpc at_max=400
		same 400 cat /sys/module/ptlrpc/parameters/at_max
		same 'ksocklnd libcfs lnet obdclass ptlrpc' loaded
		same '' modprobe -r ptlrpc
		same '' loaded
	done
}

test_removing_any_upper_module_removes_all_below_it() {
	for module in ldlm ost lustre_workload; do
		modprobe $module
		modprobe -r $module
		same '' loaded
	done
}

test_the_modules_depend_on_each_other_as_the_layers_do() {
	same libcfs modinfo -F depends lnet
	same 'ldlm libcfs lnet obdclass ptlrpc' \
		bash -c "modinfo -F depends osc | tr , '\n' | sort | xargs"
}

test_only_the_rdma_driver_loads_the_rdma_core() {
	modprobe ptlrpc
	[ ! -e /sys/module/ib_core/initstate ] || fail 'ptlrpc loaded ib_core'
	modprobe ko2iblnd
	[ -d /sys/module/ib_core ] || fail 'ko2iblnd did not load ib_core'
}

test_lnet_loads_the_driver_that_a_net_needs_and_keeps_it() {
	modprobe lnet
	same 'libcfs lnet' loaded
	same 'LNET configured' lctl network up
	same 'ksocklnd libcfs lnet' loaded
	refused 'in use' rmmod ksocklnd
}

test_everything_unloads_under_traffic() {
	start_file_system a-osc b-osc
	lctl set_param 'workload.start=shared-write a-osc interval_ms=0' \
		'workload.start=shared-write b-osc client=1 interval_ms=0'
	eventually happened 'op.end status=0' 20
	# The target goes first, so that the clients are left with requests in flight.
	rmmod ost
}

run_tests
