// SPDX-License-Identifier: GPL-2.0

//! A miscellaneous device that takes ioctls.
//!
//! The `kernel` crate's `MiscDevice` cannot hand a value to the files that are opened on it.

use super::{caller, CAP_SYS_ADMIN};
use crate::{
    control::{Argument, IoctlService},
    linux::bindings,
    module::{Owner, Pinned},
    prelude::*,
};
use kernel::{
    container_of,
    ffi::{c_int, c_long, c_uint, c_ulong},
    types::{ForeignOwnable, Opaque},
    uaccess::{UserPtr, UserSlice},
    ThisModule,
};

struct Registered {
    device: Opaque<bindings::miscdevice>,
    owner: Owner,
    service: Arc<dyn IoctlService>,
    _name: Text,
}

/// # Invariants
///
/// The `miscdevice` is registered, and stays in its box.
pub(crate) struct Device(Box<Registered>);

// SAFETY: The kernel locks the `miscdevice`, and the rest is only read.
unsafe impl Send for Device {}
// SAFETY: As above.
unsafe impl Sync for Device {}

impl Device {
    pub(crate) fn new(name: &str, owner: Owner, service: Arc<dyn IoctlService>) -> Result<Self> {
        let name = text!("{name}\0")?;
        let device = Opaque::new(bindings::miscdevice {
            minor: bindings::MISC_DYNAMIC_MINOR as c_int,
            name: name.as_ptr(),
            fops: &FILE_OPERATIONS.0,
            ..pin_init::zeroed()
        });
        let registered = new_box(Registered { device, owner, service, _name: name })?;
        // SAFETY: The device and its name are on the heap until `drop` has deregistered it.
        Error::check(unsafe { bindings::misc_register(registered.device.get()) })?;
        Ok(Self(registered))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: It is registered. This waits for a running `open`.
        unsafe { bindings::misc_deregister(self.0.device.get()) };
    }
}

struct FileOperations(bindings::file_operations);

// SAFETY: The table is never changed.
unsafe impl Sync for FileOperations {}

static FILE_OPERATIONS: FileOperations = FileOperations(bindings::file_operations {
    owner: crate::THIS_OWNER.0.as_ptr(),
    open: Some(open),
    unlocked_ioctl: Some(ioctl),
    release: Some(release),
    ..pin_init::zeroed()
});

struct OpenFile {
    service: Arc<dyn IoctlService>,
    /// After `service`, whose code it keeps loaded.
    _module: Pinned,
}

/// # Safety
///
/// `misc_open` is opening `file` on a [`Device`].
unsafe extern "C" fn open(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    // SAFETY: `misc_open` has stored the `miscdevice`, and holds the lock that deregistering takes.
    let registered = unsafe {
        let device = (*file).private_data.cast::<Opaque<bindings::miscdevice>>();
        &*container_of!(device, Registered, device)
    };
    // SAFETY: The module exists for as long as its device is registered.
    let module = Owner(unsafe { ThisModule::from_ptr(registered.owner.0.as_ptr()) }).pin();
    let state = module.map(|_module| OpenFile { service: registered.service.clone(), _module });
    state.ok_or(ENODEV).and_then(new_box).map_or_else(Error::status, |state| {
        // SAFETY: Nobody else has the file yet.
        unsafe { (*file).private_data = state.into_foreign() };
        0
    })
}

/// # Safety
///
/// `file` went through [`open`], and this is its last use.
unsafe extern "C" fn release(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    // SAFETY: `open` stored a `Box<OpenFile>`.
    drop(unsafe { Box::<OpenFile>::from_foreign((*file).private_data) });
    0
}

/// # Safety
///
/// `file` went through [`open`], and is still open.
unsafe extern "C" fn ioctl(file: *mut bindings::file, command: c_uint, address: c_ulong) -> c_long {
    // SAFETY: `open` stored an `OpenFile`, and `capable` has no preconditions.
    let (state, is_capable) =
        unsafe { (&*(*file).private_data.cast::<OpenFile>(), bindings::capable(CAP_SYS_ADMIN)) };
    let result = state.service.ioctl(caller(is_capable), command, &mut UserPtr::from_addr(address));
    result.map_or_else(|error| error.status() as c_long, |()| 0)
}

impl Argument for UserPtr {
    fn read(&self, bytes: &mut [u8]) -> Result {
        Ok(UserSlice::new(*self, bytes.len()).reader().read_slice(bytes)?)
    }

    fn write(&mut self, bytes: &[u8]) -> Result {
        Ok(UserSlice::new(*self, bytes.len()).writer().write_slice(bytes)?)
    }
}
