//! What a measurement asks of the kernel's own TCP and of its scheduler.

use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Duration;

use headstart_cc::Rate;

/// `TCP_INFINITE_SSTHRESH`, the threshold until slow start first ends.
const NO_THRESHOLD: u32 = 0x7fff_ffff;
/// `TCP_CA_CWR`; the two states above it are recovery and loss.
const REDUCING: u8 = 2;

/// A snapshot of one of the kernel's connections. Sizes are payload bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TcpInfo {
    /// The congestion window.
    pub cwnd: u64,
    /// The slow-start threshold, once there is one.
    pub ssthresh: Option<u64>,
    /// Bytes in the network.
    pub in_flight: u64,
    /// Whether it is answering an ECN echo.
    pub echoed: bool,
    /// Whether it is repairing a loss.
    pub recovering: bool,
    /// The smoothed RTT.
    pub srtt: Duration,
    /// Bytes acknowledged cumulatively.
    pub bytes_acknowledged: u64,
    /// Segments with data sent, retransmissions included.
    pub segments_sent: u64,
    /// Segments sent again.
    pub segments_retransmitted: u64,
    /// How long the peer's window has held it back.
    pub window_limited: Duration,
    /// The most that it would offer as its own window at present (`rcv_ssthresh`).
    pub receive_window: u32,
}

/// Reads `TCP_INFO`.
#[allow(unsafe_code)]
pub fn tcp_info(stream: &TcpStream) -> io::Result<TcpInfo> {
    // SAFETY: the structure holds only integers, for which zero is a value.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    // SAFETY: so is whatever else the kernel writes there.
    unsafe { get_tcp_option(stream, libc::TCP_INFO, &mut info) }?;
    let bytes = |segments: u32| u64::from(segments) * u64::from(info.tcpi_snd_mss);
    let left = info.tcpi_sacked + info.tcpi_lost;
    Ok(TcpInfo {
        cwnd: bytes(info.tcpi_snd_cwnd),
        ssthresh: (info.tcpi_snd_ssthresh < NO_THRESHOLD).then(|| bytes(info.tcpi_snd_ssthresh)),
        in_flight: bytes((info.tcpi_unacked + info.tcpi_retrans).saturating_sub(left)),
        echoed: info.tcpi_ca_state == REDUCING,
        recovering: info.tcpi_ca_state > REDUCING,
        srtt: Duration::from_micros(info.tcpi_rtt.into()),
        bytes_acknowledged: info.tcpi_bytes_acked,
        segments_sent: info.tcpi_data_segs_out.into(),
        segments_retransmitted: info.tcpi_total_retrans.into(),
        window_limited: Duration::from_micros(info.tcpi_rwnd_limited),
        receive_window: info.tcpi_rcv_ssthresh,
    })
}

/// Has the kernel pace the payload of `stream` at no more than `rate`.
pub fn limit_pacing(stream: &TcpStream, rate: Rate) -> io::Result<()> {
    let rate = usize::try_from(rate.bytes_per_second()).unwrap_or(usize::MAX);
    set_option(stream, libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE, &rate.to_ne_bytes())
}

/// Gives `stream`, which is not yet connected, the receive buffer that autotuning would end at.
/// Unlike `SO_RCVBUF`, this is not held to `net.core.rmem_max` and leaves autotuning on.
pub fn grow_receive_buffer(stream: &TcpStream) -> io::Result<()> {
    // The kernel makes room for a low-water mark, and keeps the room when the mark is lowered.
    for mark in [i32::MAX, 1] {
        set_option(stream, libc::SOL_SOCKET, libc::SO_RCVLOWAT, &mark.to_ne_bytes())?;
    }
    // Older kernels also clamp the window at the mark.
    set_option(stream, libc::SOL_TCP, libc::TCP_WINDOW_CLAMP, &0i32.to_ne_bytes())
}

/// The widest window that the present buffer and the window scale of `stream` allow.
#[allow(unsafe_code)]
pub fn window_clamp(stream: &TcpStream) -> io::Result<u32> {
    let mut clamp = 0u32;
    // SAFETY: any bytes make an integer.
    unsafe { get_tcp_option(stream, libc::TCP_WINDOW_CLAMP, &mut clamp) }.map(|()| clamp)
}

/// Has `stream`, which is connected and idle, offer a window of at least `bytes` from its next
/// segment on. Older kernels start from 64 KB however large the buffer. It takes `CAP_NET_ADMIN`.
#[allow(unsafe_code)]
pub fn open_receive_window(stream: &TcpStream, bytes: u32) -> io::Result<()> {
    /// The place of `rcv_wnd` in `struct tcp_repair_window`.
    const RECEIVE_WINDOW: usize = 3;
    /// `TCP_REPAIR_OFF_NO_WP`, which sends no window probe.
    const QUIETLY_OFF: i32 = -1;

    set_option(stream, libc::SOL_TCP, libc::TCP_REPAIR, &1i32.to_ne_bytes())?;
    let mut windows = [0u32; 5];
    // SAFETY: any bytes make integers.
    unsafe { get_tcp_option(stream, libc::TCP_REPAIR_WINDOW, &mut windows) }?;
    if windows[RECEIVE_WINDOW] < bytes {
        windows[RECEIVE_WINDOW] = bytes;
        let windows = windows.map(u32::to_ne_bytes);
        set_option(stream, libc::SOL_TCP, libc::TCP_REPAIR_WINDOW, windows.as_flattened())?;
    }
    set_option(stream, libc::SOL_TCP, libc::TCP_REPAIR, &QUIETLY_OFF.to_ne_bytes())
}

/// Lets the calling thread, and those that it starts, run ahead of all ordinary ones and of those
/// with a lower `priority`, which counts from 1. It takes `CAP_SYS_NICE` on the host.
#[allow(unsafe_code)]
pub fn set_realtime_priority(priority: u8) -> io::Result<()> {
    // SAFETY: the structure holds only integers, for which zero is a value.
    let mut wanted: libc::sched_param = unsafe { std::mem::zeroed() };
    wanted.sched_priority = priority.into();
    // SAFETY: the thread is the caller, so it exists, and `wanted` outlives the call.
    match unsafe { libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &wanted) } {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

/// # Safety
/// Any bytes must make a valid `T`.
#[allow(unsafe_code)]
unsafe fn get_tcp_option<T>(stream: &TcpStream, name: i32, value: &mut T) -> io::Result<()> {
    let value = std::ptr::from_mut(value).cast();
    let mut length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `value`, which has that many.
    check(unsafe { libc::getsockopt(stream.as_raw_fd(), libc::SOL_TCP, name, value, &mut length) })
}

#[allow(unsafe_code)]
fn set_option(stream: &TcpStream, level: i32, name: i32, value: &[u8]) -> io::Result<()> {
    let length = value.len() as libc::socklen_t;
    let value = value.as_ptr().cast();
    // SAFETY: the kernel reads at most `length` bytes from `value`, which has that many.
    check(unsafe { libc::setsockopt(stream.as_raw_fd(), level, name, value, length) })
}

fn check(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
