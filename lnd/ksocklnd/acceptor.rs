// SPDX-License-Identifier: GPL-2.0

//! The listening sockets that all TCP interfaces share.

use crate::handshake;
use libcfs::{
    future::yield_now,
    net::{Ipv4Addr, Ipv6Addr, Listener, SocketAddr},
    prelude::*,
    sync::Semaphore,
    task::{Scope, Spawner},
    time::{sleep, within},
};
use lnet::{
    driver::{Listening, SharedListener},
    Lnet,
};

/// Connections that have not introduced themselves yet. More wait in the listen queue.
const MAX_HANDSHAKES: u32 = 1024;
const PAUSE_AFTER_ERROR: Duration = seconds(1);

pub(crate) struct Acceptor {
    lnet: Arc<Lnet>,
    /// For IPv4, and for IPv6.
    listeners: [SharedListener; 2],
}

impl Acceptor {
    pub(crate) fn new(lnet: Arc<Lnet>) -> Result<Arc<Self>> {
        new_arc(Self { lnet, listeners: [SharedListener::new()?, SharedListener::new()?] })
    }

    pub(crate) fn port(&self) -> u16 {
        self.lnet.params().accept_port.get() as u16
    }

    /// Keeps it listening for one interface.
    pub(crate) fn share(&self, is_ipv6: bool) -> Result<Listening> {
        let accepts = self.lnet.params().accept.get() != "none";
        self.listeners[usize::from(is_ipv6)]
            .share(&|| accepts.then(|| self.listen(is_ipv6)).transpose())
    }

    fn listen(&self, is_ipv6: bool) -> Result<Scope> {
        let (port, params) = (self.port(), self.lnet.params());
        let any = if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let listener = Listener::bind(SocketAddr::new(any, port), params.accept_backlog.get())
            .inspect_err(|error| error!("Cannot listen on port {port}: {error}"))?;
        let (tasks, handshakes) = (Scope::new()?, Semaphore::new(MAX_HANDSHAKES)?);
        tasks.spawn(accept_all(self.lnet.clone(), listener, handshakes, tasks.spawner()))?;
        info!("Accept {}, port {port}", params.accept.get());
        Ok(tasks)
    }
}

async fn accept_all(lnet: Arc<Lnet>, listener: Listener, handshakes: Semaphore, tasks: Spawner) {
    loop {
        let permit = handshakes.acquire().await;
        let lnet = lnet.clone();
        let started = listener.accept().await.and_then(|stream| {
            // A connection that is gone already is not worth a pause.
            let Ok(address) = stream.peer_address() else { return Ok(()) };
            tasks.spawn(async move {
                let _permit = permit;
                let timeout = lnet.params().accept_timeout.seconds();
                let answered = within(timeout, handshake::answer(&lnet, stream, address)).await;
                if let Err(reason) = answered.unwrap_or(Err("it did not introduce itself in time"))
                {
                    error!("Refusing a connection from {address}: {reason}");
                }
            })
        });
        match started {
            Ok(()) | Err(ESHUTDOWN) => yield_now().await,
            Err(error) => {
                error!("Cannot accept connections: {error}");
                sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}
