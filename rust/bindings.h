/* SPDX-License-Identifier: GPL-2.0 */
/* The headers that declare what bindings.flags asks for. */

#include <linux/cacheflush.h>
#include <linux/crc32.h>
#include <linux/filelock.h>
#include <linux/inetdevice.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/net.h>
#include <linux/netdevice.h>
#include <linux/pagemap.h>
#include <linux/pseudo_fs.h>
#include <linux/rtnetlink.h>
#include <linux/sched/isolation.h>
#include <linux/sched/mm.h>
#include <linux/statfs.h>
#include <linux/tcp.h>
#include <linux/zutil.h>
#include <net/addrconf.h>
#include <net/genetlink.h>
#include <net/ipv6.h>
#include <net/sock.h>

/* bindgen cannot evaluate these macros. */
static const unsigned int LIBCFS_FL_FLOCK = FL_FLOCK;
static const unsigned int LIBCFS_FGP_LOCK = FGP_LOCK;
static const unsigned int LIBCFS_FGP_CREAT = FGP_CREAT;
static const unsigned int LIBCFS_FGP_ACCESSED = FGP_ACCESSED;
static const unsigned int LIBCFS_XA_PRESENT = XA_PRESENT;
