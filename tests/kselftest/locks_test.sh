#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A target and two of its clients on one node.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

share_an_extent() {
	lctl set_param 'workload.start=shared-write a-osc interval_ms=100' \
		'workload.start=shared-write b-osc client=1 interval_ms=100'
}

test_each_kind_of_ast_is_resent_when_it_is_lost() {
	modprobe ptlrpc at_max=2
	start_file_system a-osc b-osc
	lctl set_param 'ldlm.namespaces.*.grant_wait_ms=0' \
		'drop_rules=add 0 opcode=LDLM_BL_CALLBACK message=request count=1' \
		'drop_rules=add 1 opcode=LDLM_CP_CALLBACK message=request count=1' \
		'drop_rules=add 2 opcode=LDLM_GL_CALLBACK message=request count=1'
	probe 0 a-osc/9 write 2 1 7
	probe 12288 b-osc/9 size
	happened 'ast.sent .* opcode=LDLM_GL_CALLBACK resent=1'
	share_an_extent
	eventually happened 'ast.sent .* opcode=LDLM_BL_CALLBACK resent=1'
	eventually happened 'ast.sent .* opcode=LDLM_CP_CALLBACK resent=1'
	: >"$EVENTS"
	eventually happened 'op.end status=0' 10
	same 0 lctl get_param -n 'ldlm.namespaces.*.lock_timeouts'
}

test_requests_go_on_in_a_worker_when_the_stack_runs_low() {
	modprobe libcfs stack_reserve_percent=90
	start_file_system a-osc b-osc
	probe 0 a-osc/1,a-osc/2 write 0 3 1
	probe 3 b-osc/1,b-osc/2 append 2 2
	[ "$(cat /sys/kernel/debug/libcfs/stack_switches)" -gt 0 ]
}

test_a_striped_file_is_the_same_for_two_clients_with_locks_and_without() {
	start_file_system a-osc b-osc
	local first=a-osc/1,a-osc/2 second=b-osc/1,b-osc/2
	probe 0 $first write 0 3 1
	probe 3 $second append 2 2
	probe 0 $first truncate 16385
	probe 16385 $second size
	probe $((3 * 4096 + 4097 * 2)) $second read 0 6

	lctl set_param 'ldlm.namespaces.*.contended_locks=1' 'ldlm.namespaces.*.contention_seconds=600'
	probe 0 a-osc/3 write 0 1 1
	probe 0 b-osc/3 write 0 1 2
	probe 0 a-osc/3 write 0 1 3
	happened lock.denied
	probe $((3 * 4096)) b-osc/3 read 0 1
}

test_a_client_without_callbacks_sees_anothers_write() {
	modprobe osc callbacks=0
	start_file_system a-osc b-osc
	for byte in 1 2; do
		probe 0 b-osc/1 write 0 1 $byte
		probe $((byte * 4096)) a-osc/1 read 0 1
	done
	! happened ast.sent || fail 'there was a callback'
}

test_an_evicted_client_drops_its_dirty_data_and_the_writer_gets_an_error() {
	start_file_system a-osc
	lctl set_param 'drop_rules=add 0 opcode=OST_WRITE' 'workload.start=private-write a-osc'
	eventually happened 'fault.drop'
	same 8192 lctl get_param -n osc.a-osc.cur_dirty_bytes
	lctl set_param "obdfilter.*.evict_client=$(lctl get_param -n osc.a-osc.uuid)" \
		timeout=4 'drop_rules=del 0'
	eventually happened 'sync.end status=-5'
	logged 'This client was evicted by lustre-OST0000'
	logged 'dirty page discard: 2 pages of object 1:0'
	eventually happened 'op.end status=0'
}

test_a_target_cannot_be_started_twice_or_under_a_bad_name() {
	start_file_system a-osc
	refused 'File exists' lctl set_param obdfilter.start=lustre-OST0000
	refused 'Invalid argument' lctl set_param obdfilter.start=../up
	refused 'Invalid argument' lctl set_param 'osc.start=b-osc lustre-OST0000 nowhere'
	refused 'No such device' lctl set_param osc.stop=b-osc
	same 2 bash -c 'lctl dl | wc -l'
}

run_tests
