//! Any bytes, in any pieces, sent to the HTTP server. What comes back must be whole responses, and
//! the connection must end.

#![no_main]

use std::sync::{Arc, mpsc};
use std::time::Duration;

use headstart_cc::Algorithm;
use headstart_core::*;
use headstart_fuzz::{assert_empties, transmitted};
use headstart_server::files::Memory;
use headstart_server::http::Server;
use libfuzzer_sys::fuzz_target;

fn carry(from: &mut Endpoint, to: &mut Endpoint, now: Time) {
    from.expire(now);
    for packet in transmitted(from, now, usize::MAX) {
        to.receive(&packet, Arrival::at(now));
    }
}

fuzz_target!(|input: &[u8]| {
    let Some((&piece_length, request)) = input.split_first() else { return };
    let files = Memory::new().with("a.txt", "01234567").with("d/a", vec![b'x'; 3000]).with("e", "");
    let (reporter, reports) = mpsc::channel();
    let mut http =
        Server::new(files).on_response(move |report| drop(reporter.send(report.clone())));

    let options = Options::new(Arc::new(Algorithm::default()));
    let [mut server, mut client] = [1, 2].map(|key| Endpoint::new(Config::new([key; 16])));
    let address = "192.0.2.1:80".parse().unwrap();
    let local = "192.0.2.2:0".parse().unwrap();
    server.listen(address, options.clone()).unwrap();
    let id = client.connect(Time::ZERO, local, address, options).unwrap();

    let mut pieces = request.chunks(8 * usize::from(piece_length) + 1);
    let mut now = Time::ZERO;
    let mut heard = Vec::new();
    let ended = (0..100_000).any(|_| {
        now += Duration::from_millis(10);
        carry(&mut client, &mut server, now);
        http.poll(now, &mut server);
        carry(&mut server, &mut client, now);
        let Ok(mut stream) = client.stream(id) else { return false };
        match pieces.next() {
            Some(piece) => stream.write(piece.to_vec().into()).unwrap(),
            None => stream.finish(),
        }
        while let Read::Data(data) = stream.read().expect("no request deserves a reset") {
            heard.extend(data);
        }
        http.is_idle() && stream.read() == Ok(Read::End)
    });
    assert!(ended, "the connection never ended");

    let mut rest = &heard[..];
    for report in reports.try_iter() {
        assert!(
            report.complete && rest.starts_with(format!("HTTP/1.1 {} ", report.status).as_bytes())
        );
        let head = rest.windows(4).position(|bytes| bytes == b"\r\n\r\n").expect("a whole head");
        rest = &rest[head + 4 + report.body_length as usize..];
    }
    assert!(rest.is_empty(), "bytes that belong to no response");
    assert_empties(&mut server, now);
});
