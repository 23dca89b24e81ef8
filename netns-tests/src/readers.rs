//! Many downloads at once over the kernel's sockets, read as fast as they arrive and thrown away.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::event::{Timespec, epoll};

const PATIENCE: Duration = Duration::from_secs(30);

/// Use it on one thread, inside the clients' namespace.
pub struct Readers {
    epoll: rustix::fd::OwnedFd,
    sockets: Vec<TcpStream>,
    /// The bytes that each has had.
    pub received: Vec<u64>,
}

impl Readers {
    /// Starts `count` downloads of `/file`, evenly over `spread`.
    pub fn start(server: SocketAddr, count: usize, spread: Duration) -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let mut readers = Self { epoll, sockets: Vec::new(), received: vec![0; count] };
        // All connect first, since a handshake would wait behind the others' data.
        for index in 0..count {
            let socket = TcpStream::connect_timeout(&server, PATIENCE)?;
            let key = epoll::EventData::new_u64(index as u64);
            epoll::add(&readers.epoll, &socket, key, epoll::EventFlags::IN)?;
            readers.sockets.push(socket);
        }
        let start = Instant::now();
        for index in 0..count {
            readers.read_until(start + spread.mul_f64(index as f64 / count as f64))?;
            readers.sockets[index].write_all(b"GET /file HTTP/1.1\r\nHost: test\r\n\r\n")?;
        }
        Ok(readers)
    }

    /// Reads until `end`. It is an error if a connection closes.
    pub fn read_until(&mut self, end: Instant) -> io::Result<()> {
        let mut events = Vec::with_capacity(256);
        let mut buffer = [0; 1 << 16];
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let timeout = Timespec::try_from(left).map_err(io::Error::other)?;
            epoll::wait(&self.epoll, spare_capacity(&mut events), Some(&timeout))?;
            for index in events.drain(..).map(|event| event.data.u64() as usize) {
                match self.sockets[index].read(&mut buffer)? {
                    0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                    length => self.received[index] += length as u64,
                }
            }
        }
        Ok(())
    }
}
