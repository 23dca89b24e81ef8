//! A TUN with virtio headers, which leaves segmentation and checksums to the kernel or the NIC.

use std::ffi::CStr;
use std::fmt;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use headstart_core::{Egress, Transmit};

use super::{MAX_PACKET, TunError, check_name, taken, waiting};
use crate::{Device, Received, virtio};

/// A TUN that carries up to 64 KB of TCP segments for each system call, in either direction.
pub struct OffloadTun {
    file: File,
    name: String,
    buffer: Box<[u8]>,
}

impl fmt::Debug for OffloadTun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OffloadTun").field("name", &self.name).finish_non_exhaustive()
    }
}

impl OffloadTun {
    /// Creates the device `name`, in which `%d` stands for the lowest free number.
    pub fn open(name: &str) -> Result<Self, TunError> {
        Self::open_with(name, 0)
    }

    /// Creates the device with `count` queues, at least one.
    pub(super) fn open_queues(name: &str, count: usize) -> Result<Vec<Self>, TunError> {
        let flags = if count > 1 { libc::IFF_MULTI_QUEUE } else { 0 };
        // Without IFF_TUN_EXCL we might become one more queue of another program's device.
        let mut queues = vec![Self::open_with(name, flags | libc::IFF_TUN_EXCL)?];
        while queues.len() < count {
            queues.push(Self::open_with(&queues[0].name, flags)?);
        }
        Ok(queues)
    }

    fn open_with(name: &str, flags: libc::c_int) -> Result<Self, TunError> {
        check_name(name)?;
        let open = || {
            let file = File::options()
                .read(true)
                .write(true)
                .custom_flags(libc::O_NONBLOCK)
                .open("/dev/net/tun")?;
            let name = attach(&file, name, flags)?;
            Ok(Self { file, name, buffer: vec![0; virtio::HEADER_LEN + MAX_PACKET].into() })
        };
        open().map_err(|error| TunError::explain(name, error))
    }

    /// The device's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    fn send_whole(&mut self, transmit: &Transmit<'_>, index: usize) -> bool {
        let (header, packet) = self.buffer.split_at_mut(virtio::HEADER_LEN);
        header.fill(0);
        let length = virtio::HEADER_LEN + transmit.write_packet(index, packet);
        taken(rustix::io::write(&self.file, &self.buffer[..length]))
    }
}

/// Binds `tun` to a device with offloads, and returns the name that the kernel gave it.
#[allow(unsafe_code)]
fn attach(tun: &File, name: &str, flags: libc::c_int) -> io::Result<String> {
    let check = |status| if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) };
    // SAFETY: `ifreq` holds only integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as _;
    }
    request.ifr_ifru.ifru_flags =
        (libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_VNET_HDR | flags) as _;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
    check(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;

    // These name what we can receive; sending needs only the header.
    let offloads = libc::c_ulong::from(libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6);
    // SAFETY: TUNSETOFFLOAD takes its argument by value and touches none of our memory.
    check(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) })?;

    // A persistent device remembers the header size that its last user chose.
    let size = virtio::HEADER_LEN as libc::c_int;
    // SAFETY: TUNSETVNETHDRSZ reads one `int`, which outlives the call.
    check(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETVNETHDRSZ, &raw const size) })?;

    let given = request.ifr_name.map(|byte| byte as u8);
    let given = CStr::from_bytes_until_nul(&given).map_err(io::Error::other)?;
    Ok(given.to_string_lossy().into_owned())
}

impl AsFd for OffloadTun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Egress for OffloadTun {
    fn send(&mut self, transmit: &Transmit<'_>) -> usize {
        let Some(packet) = transmit.offloaded() else {
            return (0..transmit.packets()).take_while(|&i| self.send_whole(transmit, i)).count();
        };
        let write = virtio::write(&self.file, &[], &packet, transmit.payload());
        if taken(write) { transmit.packets() } else { 0 }
    }
}

impl Device for OffloadTun {
    fn receive(&mut self) -> io::Result<Option<Received<'_>>> {
        let Some(length) = waiting(rustix::io::read(&self.file, &mut self.buffer[..]))? else {
            return Ok(None);
        };
        // A partial checksum marks a packet that never crossed a wire, or that GRO has verified.
        let checksum_verified =
            self.buffer[0] & (virtio::NEEDS_CHECKSUM | virtio::CHECKSUM_VALID) != 0;
        let packet = self.buffer.get(virtio::HEADER_LEN..length).unwrap_or_default();
        Ok(Some(Received { packet, checksum_verified }))
    }
}
