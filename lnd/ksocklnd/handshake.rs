// SPDX-License-Identifier: GPL-2.0

//! Both sides of making a connection.

use crate::{
    connection,
    params::Params,
    wire::{ConnectRequest, Hello, LargeConnectRequest, Purpose},
};
use libcfs::{
    net::{SocketAddr, Stream},
    prelude::*,
    time::within,
};
use lnet::{
    driver::{Interface, Role},
    Lnet, Nid,
};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

async fn send_hello(
    stream: &Stream,
    from: &Interface,
    destination: Nid,
    purpose: Purpose,
) -> Result {
    let hello = Hello { source: from.nid(), destination, incarnation: from.incarnation(), purpose };
    match hello.source.is_large() {
        true => stream.write_all(hello.encode_large().as_bytes(), false).await,
        false => stream.write_all(hello.encode().as_bytes(), false).await,
    }
}

async fn read_hello(stream: &Stream, is_large: bool) -> Result<Hello> {
    match is_large {
        true => Hello::decode_large(&read_layout(stream).await?),
        false => Hello::decode(&read_layout(stream).await?),
    }
}

async fn read_request(stream: &Stream, is_large: bool) -> Result<Nid> {
    match is_large {
        true => read_layout::<LargeConnectRequest>(stream).await?.decode(),
        false => read_layout::<ConnectRequest>(stream).await?.decode(),
    }
}

/// Connects to `peer`.
pub(crate) async fn dial(interface: &Arc<Interface>, peer: Nid, port: u16) -> Result {
    let attempt = async {
        let address = SocketAddr::new(peer.ip_address(), port);
        let stream = Stream::connect_privileged(interface.nid().ip_address(), address).await?;
        match peer.is_large() {
            true => stream.write_all(LargeConnectRequest::new(peer).as_bytes(), false).await?,
            false => stream.write_all(ConnectRequest::new(peer).as_bytes(), false).await?,
        }
        send_hello(&stream, interface, peer, Purpose::Control).await?;
        let answer = read_hello(&stream, peer.is_large()).await?;
        match answer.purpose {
            Purpose::Control if answer.source == peer => {}
            Purpose::Refused => return Err(EALREADY),
            _ => return Err(EPROTO),
        }
        connection::start(interface, stream, &answer, Role::Both)
    };
    within(Params::get().patience(), attempt).await?
}

/// Takes a connection that came from `address`, or says why not.
pub(crate) async fn answer(
    lnet: &Lnet,
    stream: Stream,
    address: SocketAddr,
) -> Result<(), &'static str> {
    const BROKEN: &str = "it broke off";
    let foreign = match address {
        SocketAddr::V4(_) => "it does not speak version 3 of LNet's protocol for TCP",
        SocketAddr::V6(_) => "it does not speak version 4 of LNet's protocol for TCP",
    };
    let explain = |error| if error == EPROTO { foreign } else { BROKEN };
    if lnet.params().accept.get() == "secure" && !Stream::is_privileged(address) {
        return Err("its port is not privileged");
    }
    let nid = read_request(&stream, address.is_ipv6()).await.map_err(explain)?;
    let interface = lnet.interface(nid).filter(|_| nid.net().kind() == lnet::NetType::TCP);
    let interface = interface.ok_or("it asked for a NID that this node does not have")?;

    let theirs = read_hello(&stream, address.is_ipv6()).await.map_err(explain)?;
    let purpose = theirs.purpose.mirrored();
    let role = match purpose {
        Purpose::Refused => return Err(foreign),
        Purpose::BulkIn => Role::ReceiveOnly,
        _ => Role::Both,
    };
    send_hello(&stream, &interface, theirs.source, purpose).await.or(Err(BROKEN))?;
    connection::start(&interface, stream, &theirs, role).map_err(|error| match error {
        EPROTO => "its NID cannot be a neighbour of ours",
        _ => "there is no room for it",
    })
}

/// Reads one structure of the wire format, and nothing behind it.
async fn read_layout<T: FromBytes + IntoBytes>(stream: &Stream) -> Result<T> {
    let mut layout = <T as FromZeros>::new_zeroed();
    stream.read_exact(layout.as_mut_bytes()).await?;
    Ok(layout)
}
