// SPDX-License-Identifier: GPL-2.0

//! The running kernel, through a generic netlink socket.

use crate::{attributes, text_of, Kernel, Refused};
use anyhow::{bail, Context, Result};
use libcfs::control::{Message, Request};
use lnet::admin::wire::{Attributes, FAMILY};
use netlink_sys::{protocols::NETLINK_GENERIC, Socket};
use std::{
    fs, io,
    net::{IpAddr, ToSocketAddrs},
};

const PARAMETERS: &str = "/sys/module/lnet/parameters";

const HEADER_LEN: usize = 16;
const GENERIC_HEADER_LEN: usize = 4;
const REQUEST_AND_ACK: u16 = 0x5;
const TYPE_ERROR: u16 = 2;
const TYPE_DONE: u16 = 3;
const ERROR_MESSAGE: u16 = 1;

/// The family that knows the numbers of the others.
const CONTROLLER: u16 = 16;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;

/// The kernel that this program runs on.
pub struct Linux;

impl Kernel for Linux {
    fn request(&self, request: Request<'_>) -> Result<Vec<Message>> {
        let socket = Socket::new(NETLINK_GENERIC).context("cannot open a netlink socket")?;
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        exchange(&socket, find_family(&socket)?, request)
    }

    fn parameter(&self, name: &str) -> Result<String> {
        let path = format!("{PARAMETERS}/{name}");
        fs::read_to_string(&path).with_context(|| format!("cannot read {path}; is lnet loaded?"))
    }

    fn set_parameter(&self, name: &str, value: &str) -> Result<()> {
        let path = format!("{PARAMETERS}/{name}");
        fs::write(&path, value).with_context(|| format!("cannot write {value} to {path}"))
    }

    fn addresses_of(&self, host: &str) -> Result<Vec<IpAddr>> {
        Ok((host, 0).to_socket_addrs()?.map(|it| it.ip()).collect())
    }
}

fn find_family(socket: &Socket) -> Result<u16> {
    let mut name = Attributes::default();
    name.put_text(FAMILY_NAME, &FAMILY.name)?;
    let request = Request { command: GET_FAMILY, version: 1, flags: 0, attributes: &name.0 };
    let is_missing = |it: &Refused| it.cause().kind() == io::ErrorKind::NotFound;
    let answer = match exchange(socket, CONTROLLER, request) {
        Err(error) if error.downcast_ref().is_some_and(is_missing) => {
            bail!("the lnet module is not loaded; run modprobe lnet")
        }
        answer => answer?,
    };
    let mut fields = answer.iter().flat_map(|message| attributes(&message.attributes));
    let id = fields.find(|field| field.0 == FAMILY_ID).context("the family has no number")?;
    Ok(u16::from_ne_bytes(field(id.1, 0)?))
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Result<[u8; N]> {
    let field = bytes.get(offset..).and_then(<[u8]>::first_chunk);
    field.copied().context("the kernel's answer is cut short")
}

fn exchange(socket: &Socket, family: u16, request: Request<'_>) -> Result<Vec<Message>> {
    let len = u32::try_from(HEADER_LEN + GENERIC_HEADER_LEN + request.attributes.len())?;
    let parts: [&[u8]; 6] = [
        &len.to_ne_bytes(),
        &family.to_ne_bytes(),
        &(request.flags | REQUEST_AND_ACK).to_ne_bytes(),
        // The sequence number and the port, which mean nothing with one request at a time.
        &[0; 8],
        &[request.command, request.version, 0, 0],
        request.attributes,
    ];
    socket.send(&parts.concat(), 0).context("cannot send the request")?;
    let mut messages = Vec::new();
    loop {
        let (datagram, sender) = socket.recv_from_full().context("cannot read the answer")?;
        let mut rest = if sender.port_number() == 0 { &datagram[..] } else { &[] };
        while !rest.is_empty() {
            let len = u32::from_ne_bytes(field(rest, 0)?) as usize;
            let (kind, flags) = (field(rest, 4)?, field(rest, 6)?);
            let body = rest.get(HEADER_LEN..len).context("the kernel's answer is cut short")?;
            match u16::from_ne_bytes(kind) {
                // The status is followed by the request's header.
                TYPE_ERROR => return status(body, 4 + HEADER_LEN).map(|()| messages),
                TYPE_DONE => return status(body, 4).map(|()| messages),
                _ => messages.push(Message {
                    flags: u16::from_ne_bytes(flags),
                    attributes: libcfs::alloc::Vec::from_slice(
                        body.get(GENERIC_HEADER_LEN..).unwrap_or_default(),
                    )?,
                }),
            }
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

fn status(body: &[u8], details_at: usize) -> Result<()> {
    let status = i32::from_ne_bytes(field(body, 0)?);
    if status == 0 {
        return Ok(());
    }
    let mut details = attributes(body.get(details_at..).unwrap_or_default());
    let reason = details.find(|detail| detail.0 == ERROR_MESSAGE).map(|detail| text_of(detail.1));
    Err(Refused { status, reason: reason.unwrap_or_default() }.into())
}
