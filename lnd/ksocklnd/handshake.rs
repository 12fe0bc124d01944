// SPDX-License-Identifier: GPL-2.0

//! Both sides of making a connection.

use crate::{
    connection,
    params::Params,
    wire::{ConnectRequest, Hello, Purpose},
};
use libcfs::{
    net::{SocketAddrV4, Stream},
    prelude::*,
    time::within,
};
use lnet::{
    driver::{Interface, Role},
    Lnet, Nid,
};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

fn hello(interface: &Interface, destination: Nid, purpose: Purpose) -> Hello {
    Hello { source: interface.nid(), destination, incarnation: interface.incarnation(), purpose }
}

/// Connects to `peer`.
pub(crate) async fn dial(interface: &Arc<Interface>, peer: Nid, port: u16) -> Result {
    let attempt = async {
        let stream =
            Stream::connect_privileged(interface.nid().ip(), SocketAddrV4::new(peer.ip(), port))
                .await?;
        stream.write_all(ConnectRequest::new(peer).as_bytes(), false).await?;
        stream
            .write_all(hello(interface, peer, Purpose::Control).encode().as_bytes(), false)
            .await?;
        let answer = Hello::decode(&read_layout(&stream).await?)?;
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
    address: SocketAddrV4,
) -> Result<(), &'static str> {
    const BROKEN: &str = "it broke off";
    const FOREIGN: &str = "it does not speak version 3 of LNet's protocol for TCP";
    if lnet.params().accept.get() == "secure" && !Stream::is_privileged(address) {
        return Err("its port is not privileged");
    }
    let request: ConnectRequest = read_layout(&stream).await.or(Err(BROKEN))?;
    let nid = request.decode().or(Err(FOREIGN))?;
    let interface = lnet.interface_on(nid.net()).filter(|interface| interface.nid() == nid);
    let interface = interface.filter(|_| nid.net().kind() == lnet::NetType::TCP);
    let interface = interface.ok_or("it asked for a NID that this node does not have")?;

    let theirs = Hello::decode(&read_layout(&stream).await.or(Err(BROKEN))?).or(Err(FOREIGN))?;
    let purpose = theirs.purpose.mirrored();
    let role = match purpose {
        Purpose::Refused => return Err(FOREIGN),
        Purpose::BulkIn => Role::ReceiveOnly,
        _ => Role::Both,
    };
    let ours = hello(&interface, theirs.source, purpose).encode();
    stream.write_all(ours.as_bytes(), false).await.or(Err(BROKEN))?;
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
