// SPDX-License-Identifier: GPL-2.0

//! The twin of `linux`. Every simulated interface has an RDMA device, whose connections are
//! carried by the simulated TCP and so meet the same faults.

mod queue_pair;
mod transport;

pub use queue_pair::QueuePair;

use crate::{Answer, Options};
use libcfs::{
    net::{self, Ipv4Addr, SocketAddr, SocketAddrV4, Stream},
    prelude::*,
    time::within,
};
use transport::{Frame, Transport};

/// How long a device waits for an acknowledgement before it resends.
const ACK_TIMEOUT: Duration = seconds(2);
/// A request that was cut off half way must not hold up the next for long.
const REQUEST_PATIENCE: Duration = seconds(1);

/// RDMA has a space of ports of its own.
fn tcp_port(port: u16) -> u16 {
    port ^ 0x8000
}

fn start(transport: Transport, options: Options) -> Result<QueuePair> {
    transport.stream.set_patience(ACK_TIMEOUT * (u32::from(options.retries) + 1))?;
    Ok(QueuePair::new(transport))
}

#[allow(missing_docs)] // The kernel's twin documents it.
pub fn check_device(address: Ipv4Addr) -> Result {
    net::interfaces()?.iter().any(|device| device.address == address).then_some(()).ok_or(ENODEV)
}

#[allow(missing_docs)] // The kernel's twin documents it.
pub async fn connect(
    local: Ipv4Addr,
    remote: SocketAddrV4,
    options: Options,
    private_data: &[u8],
) -> Result<Answer> {
    let from = SocketAddrV4::new(local, *libcfs::net::PRIVILEGED_PORTS.end());
    let to = SocketAddrV4::new(*remote.ip(), tcp_port(remote.port()));
    let mut transport = Transport::new(Stream::connect(from.into(), to.into()).await?);
    transport.push(Frame::Request(*remote.ip()), private_data);
    match transport.next().await {
        Ok((Frame::Accept, answer)) => {
            transport.push(Frame::Ready, &[]);
            transport.flush().await?;
            Ok(Answer::Accepted(start(transport, options)?, answer))
        }
        Ok((Frame::Reject, answer)) => Ok(Answer::Rejected(answer)),
        Ok(_) | Err(ECONNRESET) => Err(ECONNREFUSED),
        Err(error) => Err(error),
    }
}

/// Listens on every RDMA device.
pub struct Listener(net::Listener);

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl Listener {
    pub fn bind(port: u16, backlog: u16) -> Result<Self> {
        net::Listener::bind((Ipv4Addr::UNSPECIFIED, tcp_port(port)).into(), backlog.into())
            .map(Self)
    }

    pub async fn next_request(&self) -> Request {
        loop {
            let stream = self.0.accept().await.expect("the socket is listening");
            let Ok(SocketAddr::V4(peer)) = stream.peer_address() else { continue };
            let mut transport = Transport::new(stream);
            let first = within(REQUEST_PATIENCE, transport.next()).await;
            if let Ok(Ok((Frame::Request(local), private_data))) = first {
                return Request { transport, local, peer, private_data };
            }
        }
    }
}

/// A request for a connection. Dropping it rejects it.
#[allow(missing_docs)] // The kernel's twin documents the fields.
pub struct Request {
    transport: Transport,
    pub local: Ipv4Addr,
    pub peer: SocketAddrV4,
    pub private_data: Vec<u8>,
}

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl Request {
    pub async fn accept(mut self, options: Options, private_data: &[u8]) -> Result<QueuePair> {
        self.transport.push(Frame::Accept, private_data);
        match self.transport.next().await? {
            (Frame::Ready, _) => start(self.transport, options),
            _ => Err(ECONNREFUSED),
        }
    }

    pub async fn reject(mut self, private_data: &[u8]) {
        self.transport.push(Frame::Reject, private_data);
        let _ = self.transport.flush().await;
    }
}
