/* SPDX-License-Identifier: GPL-2.0 */
/* The headers that declare what bindings.flags asks for. */

#include <linux/scatterlist.h>
#include <rdma/ib_cm.h>
#include <rdma/ib_verbs.h>
#include <rdma/rdma_cm.h>
