//! Your own client and server across a named path, in virtual time. It needs no privileges, and the
//! seed replays it exactly.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use headstart::cc::Algorithm;
use headstart::engine::{App, Endpoint, Event, Options, Read, Stream, StreamId, Time};
use headstart::sim::{CLIENT, Path, SERVER, World};

pub(crate) fn main() -> Result<(), Box<dyn Error>> {
    let mut world = World::new(&Path::named("geo")?, 1, Echo, Caller::default());
    let address = (SERVER, 7).into();
    let options = Options::new(Arc::new(Algorithm::default()));
    world.server.endpoint.listen(address, options.clone())?;
    world.client.endpoint.connect(Time::ZERO, (CLIENT, 0).into(), address, options)?;
    assert!(world.run_until(Duration::from_secs(10), |world| world.client.app.heard == b"hello"));

    // The handshake and the echo each take a round trip of 550 to 650 ms.
    let took = world.now() - Time::ZERO;
    assert!((1100..1300).contains(&took.as_millis()));
    println!("the echo came after {took:.2?}");
    Ok(())
}

/// The server, which sends back all that it receives.
struct Echo;

impl App for Echo {
    fn poll(&mut self, _: Time, endpoint: &mut Endpoint) {
        for id in ready(endpoint) {
            let mut stream = endpoint.stream(id).expect("an open stream");
            while let Ok(Read::Data(data)) = stream.read() {
                stream.write(data).expect("a peer that is still there");
            }
        }
    }
}

/// The client, which says hello and keeps all that it hears.
#[derive(Default)]
struct Caller {
    has_spoken: bool,
    heard: Vec<u8>,
}

impl App for Caller {
    fn poll(&mut self, _: Time, endpoint: &mut Endpoint) {
        for id in ready(endpoint) {
            let mut stream = endpoint.stream(id).expect("an open stream");
            if !std::mem::replace(&mut self.has_spoken, true) {
                stream.write("hello".into()).expect("a connection");
            }
            while let Ok(Read::Data(data)) = stream.read() {
                self.heard.extend(data);
            }
        }
    }
}

/// Drains the events, and returns the streams that are new or have changed.
fn ready(endpoint: &mut Endpoint) -> Vec<StreamId> {
    let mut ids = Vec::new();
    while let Some(event) = endpoint.next_event() {
        match event {
            Event::Incoming(listener) => {
                ids.extend(std::iter::from_fn(|| endpoint.accept(listener)))
            }
            Event::Ready(id) => ids.push(id),
            _ => {}
        }
    }
    ids
}
