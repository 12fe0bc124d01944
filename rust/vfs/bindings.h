/* SPDX-License-Identifier: GPL-2.0 */
/* The headers that declare what bindings.flags asks for. */

#include <linux/cacheflush.h>
#include <linux/fadvise.h>
#include <linux/filelock.h>
#include <linux/fs_context.h>
#include <linux/namei.h>
#include <linux/pagemap.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/splice.h>
#include <linux/statfs.h>
#include <linux/xattr.h>

/* bindgen cannot evaluate these macros. */
static const unsigned int VFS_FGP_LOCK = FGP_LOCK;
static const unsigned int VFS_FMODE_READ = FMODE_READ;
static const unsigned int VFS_FMODE_WRITE = FMODE_WRITE;
static const unsigned int VFS_FMODE_EXEC = __FMODE_EXEC;
static const unsigned int VFS_FMODE_OPENED = FMODE_OPENED;
static const unsigned int VFS_FMODE_CREATED = FMODE_CREATED;
static const unsigned int VFS_FMODE_CAN_ODIRECT = FMODE_CAN_ODIRECT;
static const unsigned int VFS_IOCB_APPEND = IOCB_APPEND;
static const unsigned int VFS_LOOKUP_RCU = LOOKUP_RCU;
static const unsigned int VFS_LOOKUP_PARENT = LOOKUP_PARENT;
static const unsigned int VFS_LOOKUP_DIRECTORY = LOOKUP_DIRECTORY;
static const unsigned int VFS_LOOKUP_OPEN = LOOKUP_OPEN;
static const unsigned int VFS_FL_SLEEP = FL_SLEEP;
static const unsigned int VFS_SB_RDONLY = SB_RDONLY;
static const unsigned int VFS_SB_FORCE = SB_FORCE;
