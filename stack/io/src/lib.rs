//! The devices and the event loop that drive the engine on Linux.
//!
//! This is the only crate that touches the clock or a device on the engine's behalf. An application
//! runs inside the loop, with no thread between it and the engine; `headstart-net` has ordinary
//! sockets.
//!
//! It may import `headstart-cc`, `headstart-core` and `headstart-linux`. Its API is a promise, kept
//! by semantic versioning.
//!
//! ```
//! use std::sync::Arc;
//!
//! use headstart_cc::Algorithm;
//! use headstart_core::{App, Endpoint, Event, Options, Stream, Time};
//! use headstart_io::Setup;
//!
//! struct Greeter;
//!
//! impl App for Greeter {
//!     fn poll(&mut self, _now: Time, endpoint: &mut Endpoint) {
//!         while let Some(event) = endpoint.next_event() {
//!             let Event::Incoming(listener) = event else { continue };
//!             while let Some(id) = endpoint.accept(listener) {
//!                 _ = endpoint.stream(id).and_then(|mut stream| stream.write("hello".into()));
//!                 endpoint.close(id);
//!             }
//!         }
//!     }
//! }
//!
//! # if !headstart_linux::netns::isolate_example() { return Ok(()) }
//! let mut stack = Setup::default().open()?;
//! // Nothing from here on needs privileges.
//! let (address, stopper) = (stack.addresses()[0], stack.stopper());
//! for shard in stack.shards_mut() {
//!     shard.endpoint.listen(address, Options::new(Arc::new(Algorithm::default())))?;
//! }
//! let running = std::thread::spawn(move || stack.run(&mut [Greeter]));
//!
//! assert_eq!(std::io::read_to_string(std::net::TcpStream::connect(address)?)?, "hello");
//! stopper.stop();
//! running.join().unwrap()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![warn(missing_debug_implementations)]

mod device;
mod reactor;
mod remote;
mod setup;
mod shards;
mod timer;
mod tun;
mod uplink;
mod virtio;
#[cfg(feature = "xdp")]
mod xdp;

pub use device::{Device, DeviceCounters, Received};
pub use headstart_core::{self as engine, App, Endpoint};
pub use ipnet::IpNet;
pub use reactor::Reactor;
pub use remote::Remote;
pub use setup::{DeviceSetup, Setup, XdpMode, XdpSetup};
pub use shards::{Shard, Stack, Stopper};
pub use timer::{Timer, now};
pub use tun::{OffloadTun, PlainTun, TunError, TunSetup};
