// SPDX-License-Identifier: GPL-2.0

//! The listener that all RDMA interfaces share.

use crate::{handshake, params::Params, races::Races};
use libcfs::{
    future::yield_now,
    prelude::*,
    sync::Semaphore,
    task::{Scope, Spawner},
};
use lnet::{
    driver::{Listening, SharedListener},
    Lnet,
};
use rdma::Listener;

/// Connections that are accepted and not yet confirmed. Each holds its receive buffers.
const MAX_HANDSHAKES: u32 = 256;
/// Requests that wait for their turn. A cluster that starts sends them all at once.
const BACKLOG: u16 = 16384;

pub(crate) struct Acceptor {
    lnet: Arc<Lnet>,
    pub(crate) races: Races,
    listener: SharedListener,
}

impl Acceptor {
    pub(crate) fn new(lnet: Arc<Lnet>) -> Result<Arc<Self>> {
        new_arc(Self { lnet, races: Races::new()?, listener: SharedListener::new()? })
    }

    /// Keeps it listening for one interface.
    pub(crate) fn share(this: &Arc<Self>) -> Result<Listening> {
        this.listener.share(&|| listen(this).map(Some))
    }
}

fn listen(acceptor: &Arc<Acceptor>) -> Result<Scope> {
    let port = Params::get().port();
    let listener = Listener::bind(port, BACKLOG)
        .inspect_err(|error| error!("Cannot listen on RDMA port {port}: {error}"))?;
    let (tasks, handshakes) = (Scope::new()?, Semaphore::new(MAX_HANDSHAKES)?);
    tasks.spawn(accept_all(acceptor.clone(), listener, handshakes, tasks.spawner()))?;
    Ok(tasks)
}

async fn accept_all(
    acceptor: Arc<Acceptor>,
    listener: Listener,
    handshakes: Semaphore,
    tasks: Spawner,
) {
    loop {
        let (permit, acceptor) = (handshakes.acquire().await, acceptor.clone());
        let request = listener.next_request().await;
        // Without a task, the request is dropped and so rejected.
        let _ = tasks.spawn(async move {
            let (_permit, address) = (permit, request.peer);
            if let Err(error) = handshake::answer(&acceptor.lnet, &acceptor.races, request).await {
                warn!("Cannot accept a connection from {address}: {error}");
            }
        });
        yield_now().await;
    }
}
