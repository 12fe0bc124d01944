// SPDX-License-Identifier: GPL-2.0

//! Parameters in the `__param` section, from which the kernel makes their files.

use super::{bindings, page::PAGE_SIZE};
use crate::{
    param::{Line, Parameter, Spec},
    prelude::*,
};
use core::{cell::UnsafeCell, ffi::CStr, ops, pin::Pin};
use kernel::{
    ffi::{c_char, c_int},
    module_param::KernelParam,
    str::CStrExt,
    sync::global_lock,
    ThisModule,
};

/// The values of a module's parameters.
pub struct Handle<P: 'static>(#[doc(hidden)] pub &'static P);

impl<P> Clone for Handle<P> {
    fn clone(&self) -> Self {
        Self(self.0)
    }
}

impl<P> ops::Deref for Handle<P> {
    type Target = P;

    fn deref(&self) -> &P {
        self.0
    }
}

#[doc(hidden)]
#[macro_export]
macro_rules! register_parameters {
    ($($name:ident)*) => {
        #[doc(hidden)]
        #[allow(unreachable_pub)]
        pub static VALUES: Params = Params::new();

        #[allow(unreachable_pub, dead_code)]
        impl Params {
            /// The values on this machine.
            pub fn get() -> $crate::param::Handle<Self> {
                $crate::linux::param::Handle(&VALUES)
            }
        }

        $($crate::kernel_parameter!($name = self.$name);)*
    };
}

#[doc(hidden)]
#[macro_export]
#[allow(clippy::crate_in_macro_def)]
macro_rules! kernel_parameter {
    ($name:ident = $($path:ident)::+ . $field:ident) => {
        const _: () = {
            use $crate::linux::param;
            const SPEC: &$crate::param::Spec = &$($path)::+::specs::$field;
            const NAME: &str = stringify!($name);
            static TARGET: &dyn $crate::param::Parameter = &$($path)::+::VALUES.$field;
            // The kernel looks at it once more after the module has let go of `libcfs`.
            static OPS: ::kernel::bindings::kernel_param_ops = param::OPERATIONS;
            #[link_section = "__param"]
            #[used(compiler)]
            static ENTRY: ::kernel::module_param::KernelParam =
                param::entry(concat!(stringify!($name), "\0"), SPEC, &TARGET, &OPS, crate::THIS_OWNER.0);
            $crate::modinfo!(param::description_line(NAME, SPEC));
            $crate::modinfo!(param::type_line(NAME, SPEC));
        };
    };
}

#[doc(hidden)]
pub const fn description_line(name: &str, spec: &Spec) -> Line {
    let line = Line::EMPTY.text("parm=").text(name).text(":").text(spec.description);
    line.text(" Default ").line(&spec.default_value()).text("; ").line(&spec.range()).text(".")
}

#[doc(hidden)]
pub const fn type_line(name: &str, spec: &Spec) -> Line {
    Line::EMPTY.text("parmtype=").text(name).text(":").text(spec.type_name())
}

type Target = &'static dyn Parameter;

#[doc(hidden)]
pub const fn entry(
    name: &'static str,
    spec: &Spec,
    target: &'static Target,
    operations: &'static bindings::kernel_param_ops,
    module: ThisModule,
) -> KernelParam {
    assert!(CStr::from_bytes_with_nul(name.as_bytes()).is_ok());
    KernelParam::new(bindings::kernel_param {
        name: name.as_ptr(),
        mod_: module.as_ptr(),
        ops: operations,
        perm: if spec.writable { 0o644 } else { 0o444 },
        level: -1,
        flags: 0,
        __bindgen_anon_1: bindings::kernel_param__bindgen_ty_1 {
            arg: core::ptr::from_ref(target).cast_mut().cast(),
        },
    })
}

#[doc(hidden)]
pub const OPERATIONS: bindings::kernel_param_ops =
    bindings::kernel_param_ops { flags: 0, set: Some(set), get: Some(get), free: None };

/// # Safety
///
/// `parameter` comes from [`entry`].
unsafe fn target_of(parameter: *const bindings::kernel_param) -> Target {
    // SAFETY: `entry` stores a `&'static Target` in `arg`.
    unsafe { *(*parameter).__bindgen_anon_1.arg.cast::<Target>() }
}

/// # Safety
///
/// `value` is a C string, and `parameter` comes from [`entry`].
unsafe extern "C" fn set(value: *const c_char, parameter: *const bindings::kernel_param) -> c_int {
    // SAFETY: The caller promises both. `value` is not null without `KERNEL_PARAM_OPS_FL_NOARG`.
    let (value, target) = unsafe { (CStr::from_char_ptr(value), target_of(parameter)) };
    let name = target.spec().name;
    let text = value.to_str().map_err(|_| refuse!(EINVAL, "{name}: the value is not UTF-8"));
    text.and_then(|text| target.set(text)).map_or_else(Error::status, |()| 0)
}

/// # Safety
///
/// `page` is a writable page, and `parameter` comes from [`entry`].
unsafe extern "C" fn get(page: *mut c_char, parameter: *const bindings::kernel_param) -> c_int {
    let mut text = Text::new();
    // SAFETY: The caller promises it.
    let shown = unsafe { target_of(parameter) }.show(&mut text).and_then(|()| text.push("\n"));
    // SAFETY: The caller promises it.
    shown.and_then(|()| unsafe { fill_page(page, &text) }).unwrap_or_else(Error::status)
}

/// Copies `text` to the page that sysfs gave, and returns its length.
///
/// # Safety
///
/// `page` is a writable page.
pub(super) unsafe fn fill_page(page: *mut c_char, text: &str) -> Result<c_int> {
    if text.len() >= PAGE_SIZE {
        return Err(EFBIG);
    }
    // SAFETY: The text fits the page, and cannot overlap it.
    unsafe { page.copy_from_nonoverlapping(text.as_ptr(), text.len()) };
    Ok(text.len() as c_int)
}

global_lock! {
    // SAFETY: `libcfs` initialises it as it loads, and has no text parameter of its own.
    pub(super) unsafe(uninit) static TEXT_LOCK: Mutex<()> = ();
}

/// The value of a text parameter and its length, in place so that there is nothing to free.
/// `TEXT_LOCK` guards all of them.
pub(crate) struct TextCell(UnsafeCell<([u8; PAGE_SIZE], usize)>);

// SAFETY: Every access holds `TEXT_LOCK`.
unsafe impl Sync for TextCell {}

impl TextCell {
    pub(crate) const fn new() -> Self {
        Self(UnsafeCell::new(([0; PAGE_SIZE], 0)))
    }

    pub(crate) fn get(&self) -> Result<Text> {
        let _guard = TEXT_LOCK.lock();
        // SAFETY: The lock is held.
        let (bytes, len) = unsafe { &*self.0.get() };
        Text::copy(core::str::from_utf8(&bytes[..*len]).or(Err(EINVAL))?)
    }

    pub(crate) fn set(&self, text: &str) -> Result {
        let _guard = TEXT_LOCK.lock();
        // SAFETY: The lock is held.
        let (bytes, len) = unsafe { &mut *self.0.get() };
        bytes.get_mut(..text.len()).ok_or(EINVAL)?.copy_from_slice(text.as_bytes());
        *len = text.len();
        Ok(())
    }
}
