// SPDX-License-Identifier: GPL-2.0

//! Both sides of making a connection.

use crate::{
    connection::{self, local_end},
    params::Params,
    races::Races,
    wire::{Body, End, Message, Reason, Rejection, Terms, MAX_FRAGMENTS, MESSAGE_SIZE},
};
use core::mem;
use libcfs::{
    future::{race, Either},
    net::SocketAddrV4,
    prelude::*,
    time::within,
};
use lnet::{driver::Interface, Lnet, NetType, Nid};
use rdma::{Answer, QueuePair, Request};

/// Before asking again. The races that show a stuck peer fit into the shortest connect timeout.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

fn our_terms(params: &Params) -> Terms {
    Terms {
        queue_depth: params.queue_depth(),
        max_fragments: MAX_FRAGMENTS,
        message_size: MESSAGE_SIZE,
    }
}

/// Whether `terms` can be worked with, by an end that agrees to no more than `limit`.
fn judge(terms: Terms, limit: Terms) -> Result<(), Reason> {
    match terms {
        Terms { queue_depth: 0, .. } | Terms { max_fragments: 0, .. } => Err(Reason::Fatal),
        _ if terms.queue_depth > limit.queue_depth => Err(Reason::QueueDepth),
        _ if terms.max_fragments > limit.max_fragments => Err(Reason::Fragments),
        _ if terms.message_size != limit.message_size => Err(Reason::Fatal),
        _ => Ok(()),
    }
}

/// Connects to `peer`.
pub(crate) async fn dial(
    interface: &Arc<Interface>,
    races: &Races,
    peer: Nid,
    params: &Params,
) -> Result {
    let (entry, mut terms) = (races.enter(interface.nid(), peer)?, our_terms(params));
    let (source, address) = (local_end(interface), SocketAddrV4::new(peer.ip(), params.port()));
    let attempts = async {
        loop {
            let destination = End { nid: peer, incarnation: 0 };
            let request =
                Message { source, destination, credits: 0, body: Body::ConnectRequest(terms) }
                    .encode()?;
            match rdma::connect(
                source.nid.ip(),
                address,
                params.options(terms.queue_depth),
                &request,
            )
            .await
            {
                Ok(Answer::Accepted(queue_pair, answer)) => {
                    return confirm(interface, queue_pair, peer, terms, answer);
                }
                Ok(Answer::Rejected(answer)) => terms = renegotiate(peer, terms, &answer)?,
                Err(ESTALE) => {}
                Err(error) => return Err(error),
            }
            if within(RETRY_PAUSE, entry.until_overtaken()).await.is_ok() {
                return Ok(());
            }
        }
    };
    let attempts = core::pin::pin!(attempts);
    match within(params.connect_patience(), race(entry.until_abandoned(), attempts)).await? {
        Either::First(()) => Ok(()),
        Either::Second(outcome) => outcome,
    }
}

fn confirm(
    interface: &Arc<Interface>,
    queue_pair: QueuePair,
    peer: Nid,
    asked: Terms,
    answer: Vec<u8>,
) -> Result {
    let Message { source, destination, body: Body::ConnectAck(terms), .. } =
        Message::decode(answer)?
    else {
        return Err(EPROTO);
    };
    if source.nid != peer || destination != local_end(interface) || judge(terms, asked).is_err() {
        return Err(EPROTO);
    }
    connection::start(interface, queue_pair, source, terms.queue_depth)
}

/// The terms to ask for next, if the rejection in `answer` leaves hope.
fn renegotiate(peer: Nid, asked: Terms, answer: &[u8]) -> Result<Terms> {
    let Rejection { reason, terms: limit, .. } = Rejection::decode(answer).or(Err(ECONNREFUSED))?;
    let (queue_depth, max_fragments) = (limit.queue_depth, limit.max_fragments);
    match reason {
        Reason::Race | Reason::Stale | Reason::Early => Ok(asked),
        Reason::QueueDepth if (1..asked.queue_depth).contains(&queue_depth) => {
            Ok(Terms { queue_depth, ..asked })
        }
        Reason::Fragments if (1..asked.max_fragments).contains(&max_fragments) => {
            Ok(Terms { max_fragments, ..asked })
        }
        _ => {
            error!("Cannot connect to {peer}: it has rejected us: {reason:?}");
            Err(ECONNREFUSED)
        }
    }
}

/// A request that deserves a connection.
struct Offer {
    interface: Arc<Interface>,
    peer: End,
    terms: Terms,
}

/// Accepts or rejects `request`.
pub(crate) async fn answer(lnet: &Lnet, races: &Races, mut request: Request) -> Result {
    let params = Params::get();
    let Offer { interface, peer, terms } = match consider(lnet, races, &params, &mut request) {
        Ok(offer) => offer,
        Err(rejection) => {
            request.reject(&rejection.encode()).await;
            return Ok(());
        }
    };
    let body = Body::ConnectAck(terms);
    let answer =
        Message { source: local_end(&interface), destination: peer, credits: 0, body }.encode()?;
    let accepting = request.accept(params.options(terms.queue_depth), &answer);
    let queue_pair = within(params.connect_patience(), accepting).await??;
    connection::start(&interface, queue_pair, peer, terms.queue_depth)?;
    races.accepted(interface.nid(), peer.nid);
    Ok(())
}

fn consider(
    lnet: &Lnet,
    races: &Races,
    params: &Params,
    request: &mut Request,
) -> Result<Offer, Rejection> {
    let (address, limit) = (request.peer, our_terms(params));
    let rejection = |reason, incarnation| Rejection { reason, incarnation, terms: limit };
    let refusal = |why: &str| {
        error!("Refusing a connection from {address}: {why}");
        rejection(Reason::Fatal, 0)
    };
    if params.require_privileged_port.is_on() && !libcfs::net::Stream::is_privileged(address.into())
    {
        return Err(refusal("its port is not privileged"));
    }
    let (peer, wanted, terms) = match Message::decode(mem::take(&mut request.private_data)) {
        Ok(Message { source, destination, body: Body::ConnectRequest(terms), .. }) => {
            (source, destination, terms)
        }
        _ => return Err(refusal("it does not speak version 2 of LNet's protocol for RDMA")),
    };
    let net = wanted.nid.net();
    if peer.nid.net() != net || peer.nid.ip() != *address.ip() || peer.nid == wanted.nid {
        return Err(refusal("the NID that it gave cannot be its own"));
    }
    let interface = lnet.interface(wanted.nid);
    let is_ours = net.kind() == NetType::O2IB && wanted.nid.ip() == request.local;
    let interface = interface.filter(|_| is_ours);
    let interface =
        interface.ok_or_else(|| refusal("it asked for a NID that this node does not have"))?;

    let incarnation = interface.incarnation();
    let verdict = match judge(terms, limit) {
        _ if ![0, incarnation].contains(&wanted.incarnation) => Err(Reason::Stale),
        Err(Reason::Fatal) => return Err(refusal("its terms cannot be met")),
        Ok(()) if races.defeats(wanted.nid, peer.nid) => Err(Reason::Race),
        verdict => verdict,
    };
    verdict
        .map(|()| Offer { interface, peer, terms })
        .map_err(|reason| rejection(reason, incarnation))
}
