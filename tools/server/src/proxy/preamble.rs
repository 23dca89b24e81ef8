//! HAProxy's PROXY protocol, which tells the upstream server who the client is.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// Version 2, and a connection relayed for somebody else.
const PROXIED: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

/// A version of the PROXY protocol.
#[derive(Clone, Copy, Debug)]
pub enum Preamble {
    /// A line of text.
    V1,
    /// Binary.
    V2,
}

impl Preamble {
    /// What goes before the bytes of `client`, who connected to `server`.
    pub(super) fn encode(self, client: SocketAddr, server: SocketAddr) -> Bytes {
        let from = client.ip();
        let to = server.ip();
        match self {
            Self::V1 => {
                let version = if client.is_ipv4() { 4 } else { 6 };
                format!("PROXY TCP{version} {from} {to} {} {}\r\n", client.port(), server.port())
                    .into()
            }
            Self::V2 => {
                let ports = [client.port(), server.port()].map(u16::to_be_bytes);
                let ends = [&octets(from), &octets(to), ports.as_flattened()].concat();
                let family = if client.is_ipv4() { TCP_OVER_IPV4 } else { TCP_OVER_IPV6 };
                let length = (ends.len() as u16).to_be_bytes();
                [SIGNATURE, &[PROXIED, family], &length, &ends].concat().into()
            }
        }
    }
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}
