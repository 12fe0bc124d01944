// SPDX-License-Identifier: GPL-2.0

//! Kernel TCP sockets that never block, in the initial network namespace.

mod devices;

pub use devices::interfaces;
pub(super) use devices::DeviceWatch;

use super::{bindings, extra, wait::WhenReady};
use crate::{
    census::{self, Resource},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    payload::{Buffer, Chunk, Payload},
    prelude::*,
};
use core::ptr;
use kernel::ffi::c_int;

const IPPROTO_TCP: c_int = 6;
const ITER_SOURCE: u32 = 1;
/// The pages of one call, which are listed on the stack.
const VECTORS: usize = 32;

/// # Invariants
///
/// The pointer is a TCP socket that `self` owns.
struct Socket(*mut bindings::socket);

// SAFETY: The socket layer does its own locking, and a kernel socket belongs to no thread.
unsafe impl Send for Socket {}
// SAFETY: As above.
unsafe impl Sync for Socket {}

/// An address of either family, which both start with.
#[repr(C)]
union RawAddress {
    ipv4: extra::sockaddr_in,
    ipv6: extra::sockaddr_in6,
}

const ADDRESS_LEN: c_int = size_of::<RawAddress>() as c_int;

impl RawAddress {
    fn zeroed() -> Self {
        Self { ipv6: Default::default() }
    }

    fn new(address: SocketAddr) -> Self {
        let mut this = Self::zeroed();
        match address {
            SocketAddr::V4(address) => {
                this.ipv4.sin_family = bindings::AF_INET as u16;
                this.ipv4.sin_port = address.port().to_be();
                this.ipv4.sin_addr.s_addr = address.ip().to_bits().to_be();
            }
            SocketAddr::V6(address) => {
                this.ipv6.sin6_family = bindings::AF_INET6 as u16;
                this.ipv6.sin6_port = address.port().to_be();
                this.ipv6.sin6_addr.in6_u.u6_addr8 = address.ip().octets();
            }
        }
        this
    }

    fn decode(&self) -> SocketAddr {
        // SAFETY: All bytes are initialised, and any are valid for both.
        let (ipv4, ipv6) = unsafe { (self.ipv4, self.ipv6.sin6_addr.in6_u.u6_addr8) };
        let port = u16::from_be(ipv4.sin_port);
        match u32::from(ipv4.sin_family) {
            bindings::AF_INET6 => (Ipv6Addr::from(ipv6), port).into(),
            _ => (Ipv4Addr::from(u32::from_be(ipv4.sin_addr.s_addr)), port).into(),
        }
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

    fn bound_to(address: SocketAddr) -> Result<Self> {
        let is_ipv6 = address.is_ipv6();
        let family = if is_ipv6 { bindings::AF_INET6 } else { bindings::AF_INET } as c_int;
        let kind = bindings::sock_type_SOCK_STREAM as c_int;
        let mut address = RawAddress::new(address);
        // SAFETY: The initial namespace lives for ever. The socket is ours once it is created, and
        // the length is that of the address.
        unsafe {
            let net = &raw mut extra::init_net;
            let socket =
                Self::new(|out| bindings::sock_create_kern(net, family, kind, IPPROTO_TCP, out))?;
            extra::sock_set_reuseaddr(socket.sock());
            if is_ipv6 {
                Error::check(extra::ip6_sock_set_v6only(socket.sock()))?;
            }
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
    /// Listens on `address`, or on all of its family if it is unspecified.
    pub fn bind(address: SocketAddr, backlog: u32) -> Result<Self> {
        let socket = Socket::bound_to(address)?;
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
    pub async fn connect(local: SocketAddr, remote: SocketAddr) -> Result<Self> {
        let socket = Socket::bound_to(local)?;
        // Connecting again is how a socket that does not block tells the outcome.
        let connect = |socket: &Socket| {
            let (mut address, flags) = (RawAddress::new(remote), bindings::O_NONBLOCK as c_int);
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
    pub fn peer_address(&self) -> Result<SocketAddr> {
        let mut address = RawAddress::zeroed();
        // SAFETY: The socket is alive, and there is room for an address of either family.
        Error::check(unsafe {
            bindings::kernel_getpeername(self.0 .0, (&raw mut address).cast())
        })?;
        Ok(address.decode())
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
