/* SPDX-License-Identifier: GPL-2.0 */
/* The headers that declare what bindings.flags asks for. */

#include <linux/crc32.h>
#include <linux/filelock.h>
#include <linux/inetdevice.h>
#include <linux/mm.h>
#include <linux/net.h>
#include <linux/netdevice.h>
#include <linux/rtnetlink.h>
#include <linux/sched/isolation.h>
#include <linux/sched/mm.h>
#include <linux/statfs.h>
#include <linux/tcp.h>
#include <net/genetlink.h>
#include <net/sock.h>

/* bindgen cannot evaluate these macros. */
static const unsigned int LIBCFS_FL_FLOCK = FL_FLOCK;
