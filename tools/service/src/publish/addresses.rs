//! Works out which addresses of the host `--publish` takes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;
use std::str::FromStr;

use anyhow::{Result, ensure};
use headstart_io::{DeviceSetup, Setup};
use headstart_linux::Interface;

/// A port of the host to publish, on one address or on all: `[ADDR:]PORT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublishAddr {
    ip: Option<IpAddr>,
    port: u16,
}

impl PublishAddr {
    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl FromStr for PublishAddr {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text.parse::<NonZeroU16>(), text.parse::<SocketAddr>()) {
            (Ok(port), _) => Ok(Self { ip: None, port: port.get() }),
            (_, Ok(address)) if address.ip().to_canonical().is_loopback() => {
                Err("loopback cannot be published; this host reaches the TUN's address without it")
            }
            (_, Ok(address)) if address.port() != 0 => {
                Ok(Self { ip: Some(address.ip().to_canonical()), port: address.port() })
            }
            _ => Err("write a port, or an address and a port, as in 443 or [2001:db8::1]:443"),
        }
    }
}

pub(super) fn any(ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

/// The addresses to publish, unspecified for all of a version. Has `setup` choose a stack to match.
pub(super) fn choose(
    requested: &[PublishAddr],
    host: &[Interface],
    setup: &mut Setup,
) -> Result<Vec<SocketAddr>> {
    let DeviceSetup::Tun(tun) = &mut setup.device else { return Ok(Vec::new()) };
    let mut given: Vec<_> = setup.listen.iter().map(SocketAddr::is_ipv6).collect();
    if given.is_empty() {
        given.extend(tun.host_addr.iter().map(|network| network.addr().is_ipv6()));
    }
    let mut public = Vec::new();
    for &PublishAddr { ip, port } in requested {
        let Some(ip) = ip else {
            let has_ipv6 = host.iter().any(|link| link.addresses.iter().any(IpAddr::is_ipv6));
            let ipv4 = given.is_empty() || given.contains(&false);
            let ipv6 = given.is_empty() && has_ipv6 || given.contains(&true);
            public.extend(ipv4.then(|| SocketAddr::new(any(false), port)));
            public.extend(ipv6.then(|| SocketAddr::new(any(true), port)));
            continue;
        };
        ensure!(
            ip.is_unspecified() || host.iter().any(|link| link.addresses.contains(&ip)),
            "{ip} is not a global address of this host; give --publish one that is, or only a port"
        );
        public.push((ip, port).into());
    }
    let has_ipv4 = public.iter().any(SocketAddr::is_ipv4);
    tun.dual_stack = has_ipv4 && public.iter().any(SocketAddr::is_ipv6);
    setup.default_ipv6 = !has_ipv4;
    setup.default_port = public.first().map_or(setup.default_port, SocketAddr::port);
    public.sort();
    public.dedup();
    Ok(public)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_that_can_be_published_are_taken() {
        assert_eq!("443".parse(), Ok(PublishAddr { ip: None, port: 443 }));
        assert_eq!("[::]:1".parse(), Ok(PublishAddr { ip: Some(any(true)), port: 1 }));
        for text in
            ["", "0", "65536", "192.0.2.1", "192.0.2.1:0", "127.0.0.1:80", "[::1]:80", "a:1"]
        {
            assert!(text.parse::<PublishAddr>().is_err(), "{text}");
        }
    }
}
