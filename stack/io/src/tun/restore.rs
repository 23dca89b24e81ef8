//! Gives a TUN its addresses and routes back, which Linux drops when the link goes down.

use std::{io, thread};

use headstart_linux::netlink::Netlink;
use headstart_linux::netlink::inspect::LinkWatch;
use tracing::{info, warn};

use super::addresses::Addresses;
use super::setup::assign;

pub(super) struct Restorer {
    pub(super) netlink: Netlink,
    pub(super) watch: LinkWatch,
    pub(super) name: String,
    pub(super) addresses: Addresses,
    pub(super) last_resort: Option<fn() -> bool>,
}

impl Restorer {
    /// Its thread begins with the first loop, and ends with the device.
    pub(super) fn spawn(self) -> io::Result<()> {
        thread::Builder::new().name("link".into()).spawn(|| self.run()).map(drop)
    }

    fn run(mut self) -> io::Result<()> {
        while self.watch.wait_until_up_again()? {
            let name = &self.name;
            match assign(&mut self.netlink, name, &self.addresses, true) {
                Ok(()) => info!("{name} is up again, with its addresses and routes"),
                Err(_) if self.last_resort.is_some_and(|resort| resort()) => {}
                Err(error) => warn!(
                    "{name} has been down, which cost it its routes and IPv6 addresses, and we \
                     cannot put them back ({error}); restart, or run under `headstart supervise`"
                ),
            }
        }
        Ok(())
    }
}
