# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Paths and helpers that all the scripts share.

CHECKOUT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
BUILD=$CHECKOUT/build
CACHE=$(realpath -m "${LUSTRE_RS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/lustre-rs}")

# A Debian 13 tree: the compilers that built the kernel, and the guests' root file system.
BUILD_ROOT=$CACHE/root
# Paths inside the build root.
KERNEL_TREE=/opt/kernel
KERNEL_SOURCE=/opt/kernel-source
KERNEL_COMPILER=CC=x86_64-linux-gnu-gcc-14
RUST_TARGET=x86_64-unknown-linux-gnu
# What scripts/build makes.
TOOLS=$BUILD/cargo/$RUST_TARGET/release
KERNEL_BUILD=$BUILD
RELEASE_FILE=$CACHE/kernel-release
# The kernel of `make test-debug`. KASAN works together with Rust only under clang.
DEBUG_TREE=/opt/kernel-debug
if [ "${LUSTRE_RS_KERNEL:-}" = debug ]; then
	KERNEL_TREE=$DEBUG_TREE KERNEL_COMPILER=LLVM=1 KERNEL_BUILD=$BUILD/debug
	RELEASE_FILE=$BUILD_ROOT$DEBUG_TREE/include/config/kernel.release
fi
MODULES=$KERNEL_BUILD/modules
WARNINGS=$MODULES/warnings
IMAGE=$KERNEL_BUILD/image

# Progress goes to stderr, because stdout belongs to the command that the user ran.
say() { printf '%s\n' "$*" >&2; }

die() {
	printf 'error: %s\n' "$1" >&2
	shift
	[ $# -eq 0 ] || printf '       %s\n' "$@" >&2
	exit 1
}

kernel_release() { cat "$RELEASE_FILE"; }

# Waits for the lock file $1 and holds it until the script ends. A job that may outlive the script
# has to close HELD_LOCK.
hold_lock() {
	exec {HELD_LOCK}>"$1"
	flock -n "$HELD_LOCK" && return
	say "Waiting for another run to release $1"
	flock "$HELD_LOCK"
}

# Prints, one to a line, the arguments for make that build the modules in the directory $1.
kbuild_arguments() {
	mkdir -p "$1"
	printf '%s\n' -s -j"$(nproc)" -C "$KERNEL_TREE" "M=$CHECKOUT" "MO=$1" \
		"KERNELRELEASE=$(kernel_release)" "$KERNEL_COMPILER"
}
