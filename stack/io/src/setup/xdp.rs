//! The settings of AF_XDP, which exist even in a build that cannot open it.

use std::net::IpAddr;

/// The settings of AF_XDP. Start from [`XdpSetup::new`] and assign.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct XdpSetup {
    /// The Ethernet interface, which must be up.
    pub interface: String,
    /// The only mode to accept. The default is the best that the driver has.
    pub mode: Option<XdpMode>,
    /// The interface's receive queues to read. The default is all of them.
    pub receive_queues: Vec<u32>,
    /// The frames for each queue, half to receive and half to send: a power of two.
    pub frames: u32,
    /// Default gateways, one for each IP version at most, in place of the host's.
    pub gateways: Vec<IpAddr>,
    /// Sends every frame through AF_XDP. Otherwise, in copy mode, data leaves through a packet
    /// socket, for the NIC or the kernel to segment and checksum.
    pub no_offload: bool,
}

/// How packets pass between the driver and the stack, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum XdpMode {
    /// The filter runs in the driver, and the NIC reads and writes our memory.
    ZeroCopy,
    /// The filter runs in the driver, and the kernel copies each packet.
    Copy,
    /// The filter runs after the driver, and the kernel copies each packet. Any driver can.
    Generic,
}

impl XdpSetup {
    /// The defaults, on `interface`.
    pub fn new(interface: impl Into<String>) -> Self {
        Self {
            interface: interface.into(),
            mode: None,
            receive_queues: Vec::new(),
            frames: 4096,
            gateways: Vec::new(),
            no_offload: false,
        }
    }

    #[cfg(not(feature = "xdp"))]
    pub(crate) fn open(&self, _: &crate::Setup, _: usize) -> std::io::Result<crate::setup::Opened> {
        Err(std::io::Error::new(
            std::io::ErrorKind::Unsupported,
            "this build has no AF_XDP; install clang, m4, make, pkg-config, libelf-dev and \
             zlib1g-dev, and run `cargo install` or `cargo build` again with `--features xdp`",
        ))
    }
}
