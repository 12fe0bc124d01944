#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Slow and lost requests, and shared pings, on one node.
# shellcheck source=tests/kselftest/lib.sh
. ./lib.sh

test_early_replies_carry_a_request_through_the_delay_policy() {
	modprobe ptlrpc at_min=1 at_extra=3
	start_file_system a-osc
	probe 0 a-osc/1 write 0 1 7
	probe 0 a-osc/1 sync
	lctl set_param ost.OSS.ost_io.nrs_delay_max=10 ost.OSS.ost_io.nrs_delay_min=10 \
		ost.OSS.ost_io.nrs_policies=delay
	probe 0 a-osc/1 write 1 1 7
	probe 0 a-osc/1 sync
	happened 'rpc.extended opcode=OST_WRITE' 2
	lctl get_param -n osc.a-osc.import | grep -x '       timeouts: 0'
	lctl get_param -n osc.a-osc.timeouts | grep -E '^portal 6   : cur  [1-9][0-9] '
	logged 'ost_io: This server is not able to keep up with request traffic (cpu-bound).'
	same healthy lctl get_param -n health_check
}

test_a_write_whose_reply_is_lost_is_resent_and_stored_once() {
	modprobe ptlrpc at_max=2
	start_file_system a-osc
	lctl set_param 'drop_rules=add 0 opcode=OST_WRITE message=reply count=1'
	probe 0 a-osc/1 write 0 1 7
	probe 0 a-osc/1 sync
	logged 'Request sent has timed out for slow reply'
	logged 'Connection restored to lustre-OST0000'
	same 1 grep -c write.applied "$EVENTS"
}

test_a_target_on_disk_keeps_its_data_and_its_clients_through_a_restart() {
	local start='obdfilter.start=lustre-OST0001 /srv/lustre/restart'
	start_file_system
	lctl set_param "$start" 'osc.start=a-osc lustre-OST0001 192.0.2.1@tcp'
	probe 0 a-osc/1 write 0 1 7
	refused 'busy' lctl set_param 'obdfilter.start=lustre-OST0002 /srv/lustre/restart'
	lctl set_param obdfilter.stop=lustre-OST0001 "$start"
	probe 0 a-osc/1 sync
	lctl get_param -n obdfilter.lustre-OST0001.recovery_status | grep -x 'completed_clients: 1/1'
	lctl set_param 'osc.start=b-osc lustre-OST0001 192.0.2.1@tcp'
	probe $((7 * 4096)) b-osc/1 read 0 1
}

run_tests
