// SPDX-License-Identifier: GPL-2.0

//! Kernel TCP sockets that never block, in the initial network namespace.

use super::{bindings, extra, wait::WhenReady};
use crate::{
    census::{self, Resource},
    net::{Interface, Ipv4Addr, SocketAddrV4},
    payload::{Buffer, Chunk, Payload},
    prelude::*,
};
use core::{ffi::CStr, ptr};
use kernel::{
    ffi::{c_int, c_ulong, c_void},
    types::Opaque,
};

const ADDRESS_LEN: c_int = size_of::<extra::sockaddr_in>() as c_int;
const IPPROTO_TCP: c_int = 6;
const ITER_SOURCE: u32 = 1;
/// The pages of one call, which are listed on the stack.
const VECTORS: usize = 32;

/// The machine's interfaces.
pub fn interfaces() -> Result<Vec<Interface>> {
    let mut found = Vec::new();
    // SAFETY: The RTNL keeps the devices, their names and their addresses from changing.
    unsafe {
        extra::rtnl_lock();
        let _unlock = kernel::types::ScopeGuard::new(|| extra::rtnl_unlock());
        let mut device = extra::first_net_device(&raw mut extra::init_net);
        while !device.is_null() {
            if let Some(interface) = describe(device)? {
                found.push(interface)?;
            }
            device = extra::next_net_device(device);
        }
    }
    Ok(found)
}

/// # Safety
///
/// `device` is registered, and the RTNL is held.
unsafe fn describe(device: *mut extra::net_device) -> Result<Option<Interface>> {
    // SAFETY: The caller promises it.
    let (flags, name, inet) =
        unsafe { ((*device).flags, (*device).name, extra::__in_dev_get_rtnl(device)) };
    let is_up = flags & extra::net_device_flags_IFF_UP != 0;
    if !is_up || flags & extra::net_device_flags_IFF_LOOPBACK != 0 || inet.is_null() {
        return Ok(None);
    }
    // SAFETY: The RTNL keeps the list of addresses.
    let first = unsafe { (*inet).ifa_list.as_ref() };
    let name = CStr::from_bytes_until_nul(&name).ok().and_then(|name| name.to_str().ok());
    let (Some(first), Some(name)) = (first, name) else { return Ok(None) };
    let address = Ipv4Addr::from(u32::from_be(first.ifa_local));
    let netmask = Ipv4Addr::from(u32::from_be(first.ifa_mask));
    // SAFETY: The caller promises that the device is alive.
    let has_carrier = unsafe { extra::netif_carrier_ok(device) };
    Ok(Some(Interface { name: Text::copy(name)?, address, netmask, has_carrier }))
}

/// Announces changes of network devices for as long as it lives.
pub(super) struct DeviceWatch(Box<Opaque<extra::notifier_block>>);

// SAFETY: Only the notifier chain, which has its own lock, touches the block.
unsafe impl Send for DeviceWatch {}
// SAFETY: As above.
unsafe impl Sync for DeviceWatch {}

impl DeviceWatch {
    pub(super) fn start() -> Result<Self> {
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

/// # Invariants
///
/// The pointer is a TCP socket that `self` owns.
struct Socket(*mut bindings::socket);

// SAFETY: The socket layer does its own locking, and a kernel socket belongs to no thread.
unsafe impl Send for Socket {}
// SAFETY: As above.
unsafe impl Sync for Socket {}

fn raw_address(address: SocketAddrV4) -> extra::sockaddr_in {
    extra::sockaddr_in {
        sin_family: bindings::AF_INET as u16,
        sin_port: address.port().to_be(),
        sin_addr: extra::in_addr { s_addr: address.ip().to_bits().to_be() },
        ..Default::default()
    }
}

impl Socket {
    /// # Safety
    ///
    /// `create` returns an error, or stores a new TCP socket in its argument.
    unsafe fn new(create: impl FnOnce(*mut *mut bindings::socket) -> c_int) -> Result<Self> {
        let mut socket = ptr::null_mut();
        Error::check(create(&raw mut socket))?;
        census::add(Resource::Socket, 1);
        Ok(Self(socket))
    }

    fn bound_to(address: SocketAddrV4) -> Result<Self> {
        let (family, kind) = (bindings::AF_INET as c_int, bindings::sock_type_SOCK_STREAM as c_int);
        let mut address = raw_address(address);
        // SAFETY: The initial namespace lives for ever. The socket is ours once it is created, and
        // the length is that of the address.
        unsafe {
            let net = &raw mut extra::init_net;
            let socket =
                Self::new(|out| bindings::sock_create_kern(net, family, kind, IPPROTO_TCP, out))?;
            extra::sock_set_reuseaddr(socket.sock());
            // An accepted socket inherits this from its listener.
            extra::tcp_sock_set_nodelay(socket.sock());
            Error::check(bindings::kernel_bind(socket.0, (&raw mut address).cast(), ADDRESS_LEN))?;
            Ok(socket)
        }
    }

    fn sock(&self) -> *mut bindings::sock {
        // SAFETY: The socket is alive, and keeps its `sock` until it is released.
        unsafe { (*self.0).sk }
    }

    fn when_ready<T, F: FnMut(&Self) -> Result<T>>(
        &self,
        events: u32,
        mut operation: F,
    ) -> WhenReady<'_, impl FnMut() -> Result<T> + use<'_, T, F>> {
        // SAFETY: The queue is part of the socket, which the result borrows.
        unsafe { WhenReady::new(&raw mut (*self.0).wq.wait, events, move || operation(self)) }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // SAFETY: The socket is ours, and whatever waited on it borrowed `self`.
        unsafe { bindings::sock_release(self.0) };
        census::add(Resource::Socket, -1);
    }
}

/// A listening socket.
pub struct Listener(Socket);

impl Listener {
    /// Listens on `port` of every address.
    pub fn bind(port: u16, backlog: u32) -> Result<Self> {
        let socket = Socket::bound_to(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port))?;
        let backlog = backlog.try_into().unwrap_or(c_int::MAX);
        // SAFETY: The socket is alive.
        Error::check(unsafe { bindings::kernel_listen(socket.0, backlog) })?;
        Ok(Self(socket))
    }

    /// Waits for a connection.
    pub async fn accept(&self) -> Result<Stream> {
        let flags = bindings::O_NONBLOCK as c_int;
        // SAFETY: The listener is alive, and what it accepts is a TCP socket.
        let accept = |listener: &Socket| unsafe {
            Socket::new(|out| bindings::kernel_accept(listener.0, out, flags))
        };
        self.0.when_ready(bindings::POLLIN, accept).await.map(Stream)
    }
}

/// A TCP connection.
pub struct Stream(Socket);

fn send_flags(more: bool) -> u32 {
    bindings::MSG_DONTWAIT | bindings::MSG_NOSIGNAL | if more { bindings::MSG_MORE } else { 0 }
}

fn byte_count(status: c_int) -> Result<usize> {
    // A busy connection may never have to wait, and must not keep the CPU for that.
    kernel::task::might_sleep();
    Error::check(status).map(|count| count as usize)
}

impl Stream {
    /// Connects from `local` to `remote`. A local port that is taken gives `EADDRINUSE` or
    /// `EADDRNOTAVAIL`.
    pub async fn connect(local: SocketAddrV4, remote: SocketAddrV4) -> Result<Self> {
        let socket = Socket::bound_to(local)?;
        // Connecting again is how a socket that does not block tells the outcome.
        let connect = |socket: &Socket| {
            let (mut address, flags) = (raw_address(remote), bindings::O_NONBLOCK as c_int);
            // SAFETY: The socket is alive, and the length is that of the address.
            match Error::check(unsafe {
                bindings::kernel_connect(socket.0, (&raw mut address).cast(), ADDRESS_LEN, flags)
            }) {
                Ok(_) | Err(EISCONN) => Ok(()),
                Err(EINPROGRESS | EALREADY) => Err(EAGAIN),
                Err(error) => Err(error),
            }
        };
        socket.when_ready(bindings::POLLOUT, connect).await?;
        Ok(Self(socket))
    }

    /// The address of the other end.
    pub fn peer_address(&self) -> Result<SocketAddrV4> {
        let mut address = extra::sockaddr_in::default();
        // SAFETY: The socket is alive, and being IPv4 it writes a `sockaddr_in`.
        Error::check(unsafe {
            bindings::kernel_getpeername(self.0 .0, (&raw mut address).cast())
        })?;
        let ip = Ipv4Addr::from(u32::from_be(address.sin_addr.s_addr));
        Ok(SocketAddrV4::new(ip, u16::from_be(address.sin_port)))
    }

    /// Makes the connection fail when sent data stays unacknowledged for `patience`.
    pub fn set_patience(&self, patience: Duration) -> Result {
        let millis = patience.as_millis().try_into().unwrap_or(c_int::MAX);
        // SAFETY: The socket is alive and is TCP.
        Error::check(unsafe { extra::tcp_sock_set_user_timeout(self.0.sock(), millis) }).map(drop)
    }

    /// Reads some bytes, or none at the end of the stream. Nothing is lost by giving up the wait.
    pub async fn read(&self, buffer: &mut [u8]) -> Result<usize> {
        let receive = |socket: &Socket| {
            let (mut header, len) = (bindings::msghdr::default(), buffer.len());
            let mut vector = bindings::kvec { iov_base: buffer.as_mut_ptr().cast(), iov_len: len };
            let flags = bindings::MSG_DONTWAIT as c_int;
            // SAFETY: The socket is alive, and the one vector describes `buffer`.
            byte_count(unsafe {
                bindings::kernel_recvmsg(socket.0, &mut header, &mut vector, 1, len, flags)
            })
        };
        self.0.when_ready(bindings::POLLIN, receive).await
    }

    /// Sends some of `bytes`, and returns how many. None are sent if the wait is given up.
    pub async fn write(&self, bytes: &[u8], more: bool) -> Result<usize> {
        let send = |socket: &Socket| {
            let mut header = bindings::msghdr { msg_flags: send_flags(more), ..Default::default() };
            let (iov_base, len) = (bytes.as_ptr().cast_mut().cast(), bytes.len());
            let mut vector = bindings::kvec { iov_base, iov_len: len };
            // SAFETY: The socket is alive, and the one vector describes `bytes`, which is only read.
            byte_count(unsafe {
                bindings::kernel_sendmsg(socket.0, &mut header, &mut vector, 1, len)
            })
        };
        self.0.when_ready(bindings::POLLOUT, send).await
    }

    /// As [`Self::read`], into `buffer` from `offset` on.
    pub(crate) async fn read_part(&self, buffer: &mut Buffer, offset: usize) -> Result<usize> {
        self.0.when_ready(bindings::POLLIN, |socket| socket.scatter(buffer, offset)).await
    }

    /// As [`Self::write`], from `offset` on. Pages go to the network stack by reference.
    pub(crate) async fn write_part(&self, payload: &Payload, offset: usize) -> Result<usize> {
        match payload.chunk_at(offset) {
            Some(Chunk { bytes, page: None }) => self.write(bytes, false).await,
            _ => self.0.when_ready(bindings::POLLOUT, |it| it.splice(payload, offset)).await,
        }
    }
}

impl Socket {
    #[inline(never)]
    fn scatter(&self, buffer: &mut Buffer, offset: usize) -> Result<usize> {
        let (mut vectors, mut count, mut len) = ([bindings::kvec::default(); VECTORS], 0, 0);
        for (vector, chunk) in vectors.iter_mut().zip(buffer.chunks_mut(offset)) {
            let chunk = chunk?;
            *vector = bindings::kvec { iov_base: chunk.as_mut_ptr().cast(), iov_len: chunk.len() };
            (count, len) = (count + 1, len + chunk.len());
        }
        let (mut header, flags) = (bindings::msghdr::default(), bindings::MSG_DONTWAIT as c_int);
        // SAFETY: The socket is alive, and that many vectors describe parts of `buffer`.
        byte_count(unsafe {
            bindings::kernel_recvmsg(self.0, &mut header, vectors.as_mut_ptr(), count, len, flags)
        })
    }

    #[inline(never)]
    fn splice(&self, payload: &Payload, offset: usize) -> Result<usize> {
        let (mut vectors, mut count, mut len) = ([bindings::bio_vec::default(); VECTORS], 0, 0);
        for vector in &mut vectors {
            let chunk = payload.chunk_at(offset + len);
            let Some(Chunk { bytes, page: Some((page, start)) }) = chunk else { break };
            let (bv_len, bv_offset) = (bytes.len() as u32, start as u32);
            *vector = bindings::bio_vec { bv_page: page.as_ptr(), bv_len, bv_offset };
            (count, len) = (count + 1, len + bytes.len());
        }
        let msg_flags = send_flags(offset + len < payload.len()) | bindings::MSG_SPLICE_PAGES;
        let mut header = bindings::msghdr { msg_flags, ..Default::default() };
        // SAFETY: The socket is alive, and each of that many vectors lies within its page. The stack
        // takes a count of its own on a page, and only reads it.
        byte_count(unsafe {
            bindings::iov_iter_bvec(
                &mut header.msg_iter,
                ITER_SOURCE,
                vectors.as_ptr(),
                count,
                len,
            );
            bindings::sock_sendmsg(self.0, &mut header)
        })
    }
}
