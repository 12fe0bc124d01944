// SPDX-License-Identifier: GPL-2.0

//! The network devices of the initial namespace, and their addresses.

use super::{bindings, extra};
use crate::{
    net::{Interface, IpAddr, Ipv4Addr, Ipv6Addr},
    prelude::*,
};
use core::{ffi::CStr, mem::offset_of};
use kernel::{
    ffi::{c_int, c_ulong, c_void},
    sync::rcu,
    types::Opaque,
};

/// The IPv6 addresses of one device that are listed. They are copied where nothing can be allocated.
const MAX_IPV6_ADDRESSES: usize = 16;

/// The addresses of the machine's interfaces. Those of IPv4 come first on each.
pub fn interfaces() -> Result<Vec<Interface>> {
    let mut found = Vec::new();
    // SAFETY: The RTNL keeps the devices, their names and their addresses from changing.
    unsafe {
        extra::rtnl_lock();
        let _unlock = kernel::types::ScopeGuard::new(|| extra::rtnl_unlock());
        let mut device = extra::first_net_device(&raw mut extra::init_net);
        while !device.is_null() {
            describe(device, &mut found)?;
            device = extra::next_net_device(device);
        }
    }
    Ok(found)
}

/// # Safety
///
/// `device` is registered, and the RTNL is held.
unsafe fn describe(device: *mut extra::net_device, found: &mut Vec<Interface>) -> Result {
    // SAFETY: The caller promises it.
    let (flags, name, has_carrier) =
        unsafe { ((*device).flags, (*device).name, extra::netif_carrier_ok(device)) };
    let is_up = flags & extra::net_device_flags_IFF_UP != 0;
    if !is_up || flags & extra::net_device_flags_IFF_LOOPBACK != 0 {
        return Ok(());
    }
    let mut add = |name: &[u8], address: IpAddr, prefix_len| {
        let name = CStr::from_bytes_until_nul(name).ok().and_then(|name| name.to_str().ok());
        let Some(name) = name else { return Ok(()) };
        found.push(Interface { name: Text::copy(name)?, address, prefix_len, has_carrier })
    };
    // SAFETY: The RTNL keeps the list of IPv4 addresses.
    unsafe {
        let inet = extra::__in_dev_get_rtnl(device);
        let mut next = if inet.is_null() { core::ptr::null_mut() } else { (*inet).ifa_list };
        while !next.is_null() {
            let address = Ipv4Addr::from(u32::from_be((*next).ifa_local));
            let label = (*next).ifa_label;
            add(&label, address.into(), (*next).ifa_prefixlen)?;
            next = (*next).ifa_next;
        }
    }
    // SAFETY: The caller promises it.
    let mut others = unsafe { ipv6_addresses(device) }.into_iter().flatten();
    others.try_for_each(|(address, prefix_len)| add(&name, address.into(), prefix_len))
}

/// Those that are meant to last, with the lengths of their prefixes.
///
/// # Safety
///
/// As for [`describe`].
unsafe fn ipv6_addresses(
    device: *mut extra::net_device,
) -> [Option<(Ipv6Addr, u8)>; MAX_IPV6_ADDRESSES] {
    let mut found = [None; MAX_IPV6_ADDRESSES];
    let mut places = found.iter_mut();
    // A router's advertisement adds addresses without the RTNL.
    let _reading = rcu::read_lock();
    // SAFETY: The device is alive, and RCU keeps the entries of its list.
    unsafe {
        let inet = extra::__in6_dev_get(device);
        if inet.is_null() {
            return found;
        }
        let head = &raw mut (*inet).addr_list;
        let mut link = (&raw const (*head).next).read_volatile();
        while link != head {
            let entry = link.byte_sub(offset_of!(extra::inet6_ifaddr, if_list));
            let entry = entry.cast::<extra::inet6_ifaddr>();
            let address = Ipv6Addr::from((*entry).addr.in6_u.u6_addr8);
            if !address.is_unicast_link_local() && (*entry).flags & extra::IFA_F_TEMPORARY == 0 {
                let Some(place) = places.next() else { break };
                *place = Some((address, (*entry).prefix_len as u8));
            }
            link = (&raw const (*link).next).read_volatile();
        }
    }
    found
}

/// Announces changes of network devices for as long as it lives.
pub(crate) struct DeviceWatch(Box<Opaque<extra::notifier_block>>);

// SAFETY: Only the notifier chain, which has its own lock, touches the block.
unsafe impl Send for DeviceWatch {}
// SAFETY: As above.
unsafe impl Sync for DeviceWatch {}

impl DeviceWatch {
    pub(crate) fn start() -> Result<Self> {
        /// Runs under the RTNL, where sleeping is allowed.
        extern "C" fn notify(_: *mut extra::notifier_block, _: c_ulong, _: *mut c_void) -> c_int {
            crate::net::announce_interface_change();
            bindings::NOTIFY_DONE as c_int
        }
        let block = extra::notifier_block { notifier_call: Some(notify), ..Default::default() };
        let block = new_box(Opaque::new(block))?;
        // SAFETY: The block stays where it is on the heap until `drop` has unregistered it.
        Error::check(unsafe { extra::register_netdevice_notifier(block.get()) })?;
        Ok(Self(block))
    }
}

impl Drop for DeviceWatch {
    fn drop(&mut self) {
        // SAFETY: The block is registered.
        unsafe { extra::unregister_netdevice_notifier(self.0.get()) };
    }
}
