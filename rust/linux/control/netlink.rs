// SPDX-License-Identifier: GPL-2.0

//! A generic netlink family whose service reads the attributes itself.

use super::{caller, CAP_SYS_ADMIN};
use crate::{
    control::{Caller, FamilySpec, Message, NetlinkService, Refusal, Request},
    linux::{bindings, extra},
    module::Owner,
    prelude::*,
};
use core::{ptr, slice};
use kernel::{
    container_of,
    ffi::{c_int, c_void},
    types::{ForeignOwnable, Opaque},
};

const HEADERS_LEN: usize = size_of::<extra::nlmsghdr>() + size_of::<extra::genlmsghdr>();

struct Registered {
    family: Opaque<extra::genl_family>,
    service: Arc<dyn NetlinkService>,
    _operations: Vec<extra::genl_ops>,
    _groups: Vec<extra::genl_multicast_group>,
}

/// # Invariants
///
/// The `genl_family` is registered, and stays in its box.
pub(crate) struct Family(Box<Registered>);

// SAFETY: The kernel locks the `genl_family`, and the rest is only read.
unsafe impl Send for Family {}
// SAFETY: As above.
unsafe impl Sync for Family {}

fn c_name(name: &str) -> Result<[u8; 16]> {
    let mut bytes = [0; 16];
    bytes[..15].get_mut(..name.len()).ok_or(EINVAL)?.copy_from_slice(name.as_bytes());
    Ok(bytes)
}

impl Family {
    pub(crate) fn new(
        spec: &FamilySpec,
        owner: Owner,
        service: Arc<dyn NetlinkService>,
    ) -> Result<Self> {
        let operation = |cmd| extra::genl_ops {
            cmd,
            doit: Some(change),
            start: Some(start_dump),
            dumpit: Some(continue_dump),
            done: Some(end_dump),
            ..Default::default()
        };
        let group = |name| Ok(extra::genl_multicast_group { name: c_name(name)?, flags: 0 });
        let operations = (1..=spec.last_command).map(operation).try_vec()?;
        let groups = spec.groups.iter().copied().map(group).try_vec_of_results()?;
        let mut family = extra::genl_family {
            name: c_name(spec.name)?,
            version: spec.version.into(),
            module: owner.0.as_ptr(),
            ops: operations.as_ptr(),
            n_ops: spec.last_command,
            mcgrps: groups.as_ptr(),
            n_mcgrps: groups.len().try_into().or(Err(EINVAL))?,
            // From this command on, the kernel would refuse flags such as `CREATE`.
            resv_start_op: spec.last_command.checked_add(1).ok_or(EINVAL)?,
            ..Default::default()
        };
        // A request may sleep for long, and must not hold the mutex that all families share.
        family.set_parallel_ops(1);
        let family = Opaque::new(family);
        let registered =
            new_box(Registered { family, service, _operations: operations, _groups: groups })?;
        // SAFETY: The family and its tables are on the heap until `drop` has unregistered it.
        Error::check(unsafe { extra::genl_register_family(registered.family.get()) })?;
        Ok(Self(registered))
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        // SAFETY: It is registered. This waits for the requests that are being served.
        unsafe { extra::genl_unregister_family(self.0.family.get()) };
    }
}

/// Passes a request to its family's service, and a refusal's reason to the caller.
///
/// # Safety
///
/// `info` describes the request in `skb`, which the kernel is delivering to a [`Family`].
unsafe fn serve<T>(
    skb: *const extra::sk_buff,
    info: &extra::genl_info,
    handle: impl FnOnce(&dyn NetlinkService, Caller, Request<'_>) -> Result<T, Refusal>,
) -> Result<T> {
    // SAFETY: The family is that of a `Registered`, which cannot be unregistered meanwhile.
    let registered = unsafe { &*container_of!(Opaque::cast_from(info.family), Registered, family) };
    // SAFETY: The kernel has checked that `nlmsg_len` covers both headers and lies within `skb`.
    let request = unsafe {
        let message = slice::from_raw_parts(info.nlhdr.cast(), (*info.nlhdr).nlmsg_len as usize);
        Request {
            command: (*info.genlhdr).cmd,
            version: (*info.genlhdr).version,
            flags: (*info.nlhdr).nlmsg_flags,
            attributes: &message[HEADERS_LEN..],
        }
    };
    // SAFETY: `skb` came from a netlink socket, and we run in its sender's system call.
    let caller = caller(unsafe { extra::netlink_capable(skb, CAP_SYS_ADMIN) });
    handle(&*registered.service, caller, request).map_err(|Refusal { error, reason }| {
        // SAFETY: The acknowledgement is null or belongs to this request alone.
        if let Some(ack) = unsafe { info.extack.as_mut() }.filter(|_| !reason.is_empty()) {
            let len = reason.len().min(ack._msg_buf.len() - 1);
            ack._msg_buf[..len].copy_from_slice(&reason.as_bytes()[..len]);
            ack._msg_buf[len] = 0;
            ack._msg = ack._msg_buf.as_ptr();
        }
        error
    })
}

/// # Safety
///
/// As for [`serve`].
unsafe extern "C" fn change(skb: *mut extra::sk_buff, info: *mut extra::genl_info) -> c_int {
    // SAFETY: The caller promises it.
    let result = unsafe { serve(skb, &*info, |service, who, what| service.change(who, what)) };
    result.map_or_else(Error::status, |()| 0)
}

/// An answer that is being read.
struct Dump {
    messages: Vec<Message>,
    sent: usize,
    command: u8,
}

/// # Safety
///
/// `callback` is that of a generic netlink dump, and outlives `'a`.
unsafe fn info_of<'a>(callback: *mut extra::netlink_callback) -> &'a extra::genl_info {
    // SAFETY: Generic netlink keeps a `genl_dumpit_info` in `data` from start to end.
    unsafe { &(*(*callback).data.cast::<extra::genl_dumpit_info>()).info }
}

/// Where a dump keeps its [`Dump`].
///
/// # Safety
///
/// `callback` is valid.
unsafe fn context(callback: *mut extra::netlink_callback) -> *mut *mut c_void {
    // SAFETY: The caller promises it. The field is ours to use, and is an array of longs.
    unsafe { (&raw mut (*callback).__bindgen_anon_1).cast() }
}

/// # Safety
///
/// The kernel is starting a dump of a [`Family`].
unsafe extern "C" fn start_dump(callback: *mut extra::netlink_callback) -> c_int {
    let answer = |service: &dyn NetlinkService, caller, request: Request<'_>| {
        let messages = service.dump(caller, request)?;
        Ok(new_box(Dump { messages, sent: 0, command: request.command })?)
    };
    // SAFETY: The callback holds the request, and nothing else uses it yet.
    unsafe {
        serve((*callback).skb, info_of(callback), answer).map_or_else(Error::status, |dump| {
            context(callback).write(dump.into_foreign());
            0
        })
    }
}

/// # Safety
///
/// [`start_dump`] has succeeded for `callback`, whose socket is locked, and `skb` is to be filled.
unsafe extern "C" fn continue_dump(
    skb: *mut extra::sk_buff,
    callback: *mut extra::netlink_callback,
) -> c_int {
    // SAFETY: `start_dump` stored a `Dump`, and the socket's lock makes it ours.
    let (dump, info) =
        unsafe { (&mut *context(callback).read().cast::<Dump>(), info_of(callback)) };
    for Message { flags, attributes } in &dump.messages[dump.sent..] {
        let flags = c_int::from(*flags) | bindings::NLM_F_MULTI as c_int;
        // SAFETY: `skb` is ours and linear, and the bytes are put only where there is room for
        // them. The dump keeps the family's module loaded.
        unsafe {
            if (((*skb).end - (*skb).tail) as usize) < HEADERS_LEN + attributes.len() {
                // The kernel sends what there is and calls again, unless there is nothing.
                return EMSGSIZE.status();
            }
            let (port, sequence) = (info.snd_portid, info.snd_seq);
            let header = extra::genlmsg_put(skb, port, sequence, info.family, flags, dump.command);
            let room = extra::skb_put(skb, attributes.len() as u32);
            ptr::copy_nonoverlapping(attributes.as_ptr(), room.cast(), attributes.len());
            extra::genlmsg_end(skb, header);
        }
        dump.sent += 1;
    }
    0
}

/// # Safety
///
/// [`start_dump`] has succeeded for `callback`, and this is its last use.
unsafe extern "C" fn end_dump(callback: *mut extra::netlink_callback) -> c_int {
    // SAFETY: `start_dump` stored a `Box<Dump>`.
    drop(unsafe { Box::<Dump>::from_foreign(context(callback).read()) });
    0
}
