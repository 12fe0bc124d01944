# SPDX-License-Identifier: GPL-2.0
#
# make                   builds the modules and the tools, in a build root that it sets up
# make KDIR=DIR          builds them against that kernel, with this machine's compilers
# make modules_install   installs the modules; INSTALL_MOD_PATH works as usual
# make tools_install     installs the tools in $(DESTDIR)$(PREFIX)
# make deb               builds Debian packages of both in build/deb
# make demo              takes five guests through four faults
# make test              runs every check
# make test-debug        runs those in guests on a kernel with KASAN, lockdep and kmemleak
# make soak              takes five guests through half an hour of faults
# make bench             measures the modules in guests; with LUSTRE_PEER=DIR, beside real Lustre's

PREFIX ?= /usr/local
CARGO ?= cargo

.PHONY: all modules tools modules_install tools_install deb demo test test-debug soak bench clean

all: modules tools

ifdef KDIR

# Kbuild refuses to build elsewhere from a tree that has been built in.
kbuild = mkdir -p build/kdir && $(MAKE) -C $(KDIR) M=$(CURDIR) MO=$(CURDIR)/build/kdir
tools-dir = build/cargo/$(CARGO_BUILD_TARGET)/release

modules:
	@scripts/lib/check-kernel $(KDIR)
	+$(kbuild) modules

modules_install:
	+$(kbuild) modules_install

tools:
	$(CARGO) build --release --locked

deb: modules tools
	packaging/make-deb build/kdir $(tools-dir) build/deb

else

tools-dir = build/cargo/x86_64-unknown-linux-gnu/release

modules tools:
	@scripts/build $@

modules_install:
	@scripts/lib/install-modules $(INSTALL_MOD_PATH)

deb: modules tools
	@scripts/in-root packaging/make-deb build/modules $(tools-dir) build/deb

endif

tools_install:
	install -D -t $(DESTDIR)$(PREFIX)/sbin $(addprefix $(tools-dir)/,lctl lnetctl lr_reader)
	install -D -t $(DESTDIR)$(PREFIX)/bin $(addprefix $(tools-dir)/,lfs lustre-lab)

demo:
	@scripts/lustre-lab qemu tests/scenarios/demo.toml

test:
	@scripts/test

test-debug:
	@scripts/test-debug

soak:
	@scripts/guest-tests --ignored soak

bench:
	@scripts/bench
	@scripts/count-instructions operations >&2

clean:
	rm -rf build
