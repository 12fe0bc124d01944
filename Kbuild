# SPDX-License-Identifier: GPL-2.0
#
# Each module is one crate. A crate leaves its metadata for the crates above it, and its module
# exports those of its symbols that they turn out to use.

ifeq ($(call test-lt,$(shell expr $(VERSION) \* 100 + $(PATCHLEVEL)),702),y)
$(error these modules need Linux 7.2 or later, and this is $(VERSION).$(PATCHLEVEL))
endif

rustflags-y += --cfg kernel $(if $(filter 7.2,$(VERSION).$(PATCHLEVEL)),--cfg linux_7_2)

# `modprobe -r` removes only the nearest dependencies of a module, and no driver that LNet loaded.
# So the modules that bring LNet up name all that is below them as soft dependencies too.
below-ptlrpc := ksocklnd
# It also stops at one that is in use, as `ldlm` would be by `osc` after `mdc` had gone.
below-mdc := osc

# $(call rust-module,name,directory,the modules that it depends on)
define rust-module
below-$1 := $$(filter $$(below-$1) $$(foreach lower,$3,$$(lower) $$(below-$$(lower))),$$(names))
names += $1
$$(obj)/$2/exports.c: private soft-depends := $$(if $$(filter ksocklnd,$$(below-$1)),$$(below-$1))
obj-m += $1.o
$1-y += $2/$1.o $2/exports.o
crate-$1 := $$(obj)/$2/$1.o
crates += $$(crate-$1)
targets += $2/exports.c
clean-files += lib$1.rmeta $2/exports.c
RUSTFLAGS_$2/$1.o += --emit=metadata=$$(obj)/lib$1.rmeta -L $$(obj) $$(addprefix --extern ,$3)
$$(crate-$1): $$(foreach lower,$3,$$(crate-$$(lower)))
$$(obj)/$2/exports.c: private exporter := $$(crate-$1)
export-lists += $$(obj)/$2/exports.c
endef

$(eval $(call rust-module,libcfs,rust))
$(eval $(call rust-module,lnet,lnet,libcfs))
$(eval $(call rust-module,ksocklnd,lnd/ksocklnd,libcfs lnet))
$(eval $(call rust-module,ko2iblnd,lnd/ko2iblnd,libcfs lnet))
$(eval $(call rust-module,kgnilnd,lnd/kgnilnd,libcfs lnet))
$(eval $(call rust-module,lnet_load,lnet/load,libcfs lnet))
$(eval $(call rust-module,obdclass,obdclass,libcfs))
$(eval $(call rust-module,ptlrpc,ptlrpc,libcfs lnet obdclass))
$(eval $(call rust-module,ldlm,ldlm,libcfs lnet obdclass ptlrpc))
$(eval $(call rust-module,osd,fs/osd,libcfs))
$(eval $(call rust-module,tgt,fs/tgt,libcfs lnet obdclass ptlrpc ldlm osd))
$(eval $(call rust-module,ost,fs/ost,libcfs obdclass ptlrpc ldlm osd tgt))
$(eval $(call rust-module,osc,fs/osc,libcfs lnet obdclass ptlrpc ldlm))
$(eval $(call rust-module,mdt,fs/mdt,libcfs lnet obdclass ptlrpc ldlm osd tgt osc))
$(eval $(call rust-module,mdc,fs/mdc,libcfs lnet obdclass ptlrpc ldlm))
$(eval $(call rust-module,lov,fs/lov,libcfs lnet ptlrpc ldlm osc mdc))
$(eval $(call rust-module,mgc,fs/mgc,libcfs lnet obdclass ptlrpc))
$(eval $(call rust-module,mgs,fs/mgs,libcfs lnet obdclass ptlrpc ldlm mgc))
$(eval $(call rust-module,lustre,fs/lustre,libcfs lnet ptlrpc ldlm osc mdc lov mgc))
$(eval $(call rust-module,lustre_workload,fs/workload,libcfs obdclass ptlrpc osc mdc lov))

# Wrappers that only one module needs are a crate without a module, which is linked into that one.
# $(call rust-wrappers,name,directory,module)
define rust-wrappers
crate-$1 := $$(obj)/$2/$1.o
crates += $$(crate-$1)
clean-files += lib$1.rmeta
$3-y += $2/$1.o
RUSTFLAGS_$2/$1.o += --emit=metadata=$$(obj)/lib$1.rmeta -L $$(obj) --extern libcfs
RUSTFLAGS_$$(patsubst $$(obj)/%,%,$$(crate-$3)) += --extern $1
$$(crate-$1): $$(crate-libcfs)
$$(crate-$3): $$(crate-$1)
endef

$(eval $(call rust-wrappers,rdma,rust/rdma,ko2iblnd))
$(eval $(call rust-wrappers,vfs,rust/vfs,lustre))

quiet_cmd_exports = EXPORTS $@
      cmd_exports = NM=$(NM) SOFT_DEPENDS="$(soft-depends)" \
	$(CONFIG_SHELL) $(src)/scripts/lib/list-exports $(exporter) $(crates) > $@

$(export-lists): $(crates) $(src)/scripts/lib/list-exports FORCE
	$(call if_changed,exports)

# libclang needs only the flags that decide what the headers declare and how it is laid out.
bindgen-c-flags = $(filter -D% -I% -std=% -fms-extensions -fshort-wchar -funsigned-char -mfentry, \
		$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS)) \
	$(NOSTDINC_FLAGS) $(LINUXINCLUDE) -include $(srctree)/include/linux/compiler_types.h \
	--target=$(UTS_MACHINE)-linux-gnu -fms-extensions -w -D__BINDGEN__ -DMODULE \
	-DKBUILD_MODNAME='"libcfs"' -DKBUILD_BASENAME='"libcfs"'

quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = $(BINDGEN) $(abspath $<) -o $@ --use-core --ctypes-prefix ::kernel::ffi \
	--rust-target 1.85 --no-layout-tests --no-doc-comments --no-derive-debug \
	--with-derive-default \
	$$(grep '^--' $(<D)/bindings.flags) \
	--wrap-static-fns --wrap-static-fns-path $(@D)/inline_wrappers -- $(bindgen-c-flags)

# Bindings that the kernel crate lacks, and C wrappers for those that are static inline.
# $(call bindings,crate,directory,module)
define bindings
$3-y += $2/inline_wrappers.o
CFLAGS_$2/inline_wrappers.o += -Wno-missing-prototypes -Wno-missing-declarations
targets += $2/bindings_generated.rs
clean-files += $2/bindings_generated.rs $2/inline_wrappers.c

$$(obj)/$2/bindings_generated.rs: $$(src)/$2/bindings.h $$(src)/$2/bindings.flags \
		$$(objtree)/include/generated/autoconf.h FORCE
	$$(call if_changed,bindgen)

$$(obj)/$2/inline_wrappers.c: $$(obj)/$2/bindings_generated.rs ;
$$(crate-$1): $$(obj)/$2/bindings_generated.rs
$$(crate-$1): export GENERATED_BINDINGS := $$(abspath $$(obj)/$2/bindings_generated.rs)
endef

$(eval $(call bindings,libcfs,rust,libcfs))
$(eval $(call bindings,rdma,rust/rdma,ko2iblnd))
$(eval $(call bindings,vfs,rust/vfs,lustre))
