//! A host and a client with a Linux router between them, over both IP versions.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::path::Path;
use std::time::Duration;

use headstart_netns_tests::{
    Netns, Process, Route, join, namespace, output, program, random_bytes,
};
use tempfile::TempDir;

use crate::site::{HEADSTART, curl};

/// The host's addresses, as they stand in a URL.
pub(crate) const HOST: [&str; 2] = ["192.0.2.1", "[2001:db8:1::1]"];
pub(crate) const CLIENT: [&str; 2] = ["203.0.113.1", "[2001:db8:2::1]"];
/// Addresses for a stack behind the host.
pub(crate) const ROUTED: [&str; 2] = ["198.51.100.2", "[2001:db8:3::2]"];
/// Long enough for a loaded machine; reaching it means a hang.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);
const ROUTER: [[&str; 2]; 2] = [["192.0.2.2", "2001:db8:1::2"], ["203.0.113.2", "2001:db8:2::2"]];

pub(crate) struct Routed {
    pub(crate) host: Netns,
    pub(crate) router: Netns,
    pub(crate) client: Netns,
    folder: TempDir,
    file: Vec<u8>,
}

pub(crate) fn ip(text: &str) -> IpAddr {
    text.trim_matches(['[', ']']).parse().unwrap()
}

impl Routed {
    /// The host's link is `near` and the client's `far`. Only the router forwards.
    pub(crate) fn new() -> Result<Self, String> {
        program("curl").and(program("nft"))?;
        let host = namespace()?;
        let router = namespace()?;
        let client = namespace()?;
        for (netns, on) in [(&host, "0"), (&router, "1")] {
            netns.set_sysctl("ipv4.ip_forward", on).unwrap();
            netns.set_sysctl("ipv6.conf.all.forwarding", on).unwrap();
        }
        for netns in [&host, &router, &client] {
            // A router asks for neighbours only from a link-local address that has passed its check.
            netns.set_sysctl("ipv6.conf.default.accept_dad", "0").unwrap();
        }
        for (link, end, ips, gateways) in
            [("near", &host, HOST, ROUTER[0]), ("far", &client, CLIENT, ROUTER[1])]
        {
            join(link, [(end, ip(ips[0])), (&router, ip(gateways[0]))]).unwrap();
            end.netlink().unwrap().add_address(link, ip(ips[1]), 64).unwrap();
            router.netlink().unwrap().add_address(link, ip(gateways[1]), 64).unwrap();
            for gateway in gateways.map(ip) {
                let mut route = Route::default_for(gateway, link);
                route.gateway = Some(gateway);
                end.netlink().unwrap().add_route(&route).unwrap();
            }
        }
        let folder = tempfile::tempdir().unwrap();
        let file = random_bytes(8, 1_000_000);
        fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
        fs::write(folder.path().join("file"), &file).unwrap();
        Ok(Self { host, router, client, folder, file })
    }

    /// What the host serves: `file`, and whatever a test adds.
    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// A connection from the client to port 80 of `host`.
    pub(crate) fn connect(&self, host: &str, timeout: Duration) -> io::Result<TcpStream> {
        let socket =
            self.client.run(|| TcpStream::connect_timeout(&(ip(host), 80).into(), timeout))?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        Ok(socket)
    }

    /// A connection on which the answer to `request`, a method and a path, has begun.
    pub(crate) fn begin(&self, host: &str, request: &str) -> TcpStream {
        let mut socket = self.connect(host, TIMEOUT).unwrap();
        socket.write_all(format!("{request} HTTP/1.1\r\nHost: h\r\n\r\n").as_bytes()).unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 200");
        socket
    }

    /// Starts `headstart serve` on the host, without waiting for it.
    pub(crate) fn spawn(&self, flags: &str) -> Process {
        let words = ["serve", self.folder.path().to_str().unwrap()];
        Process::spawn(&self.host, HEADSTART, words.into_iter().chain(flags.split(' ')))
    }

    pub(crate) fn serve(&self, flags: &str) -> Process {
        let mut server = self.spawn(flags);
        server.wait_for("http://");
        server
    }

    /// Fetches the file from `authority`, and checks it.
    pub(crate) fn download(&self, from: &Netns, authority: &str) {
        let url = format!("http://{authority}/file");
        assert!(curl(from, &url, &["-m60"]) == self.file, "{url}");
    }

    /// Downloads from each of `hosts` with a client that never repeats a SYN.
    pub(crate) fn assert_first_syns_are_answered(&self, hosts: &[&str]) {
        nft(
            &self.client,
            "add table inet once { chain out { type filter hook output priority 0; \
             tcp flags syn ct status confirmed drop; }; }",
        );
        hosts.iter().for_each(|host| self.download(&self.client, host));
    }

    /// Has the router send [`ROUTED`] to the host, and gives the flags to listen there.
    pub(crate) fn route_addresses(&self) -> String {
        self.host.set_sysctl("ipv4.ip_forward", "1").unwrap();
        self.host.set_sysctl("ipv6.conf.all.forwarding", "1").unwrap();
        self.host.set_sysctl("ipv4.conf.all.rp_filter", "1").unwrap();
        for (own, host) in ROUTED.map(ip).into_iter().zip(HOST.map(ip)) {
            let mut route = Route::new(own, if own.is_ipv4() { 32 } else { 128 }, "near");
            route.gateway = Some(host);
            self.router.netlink().unwrap().add_route(&route).unwrap();
        }
        format!("--listen {}:80 --listen {}:80", ROUTED[0], ROUTED[1])
    }
}

/// What `nft` prints for `command`.
pub(crate) fn nft(netns: &Netns, command: &str) -> String {
    let ended = output(netns, program("nft").unwrap(), ["-y", command]);
    assert!(ended.status.success(), "{command}: {}", String::from_utf8_lossy(&ended.stderr));
    String::from_utf8(ended.stdout).unwrap()
}

/// Root outside any user namespace, who alone may change users and have rules rewrite packets.
pub(crate) fn real_root() -> Result<(), String> {
    let is_real = fs::read_to_string("/proc/self/uid_map").unwrap().contains("4294967295");
    is_real.then_some(()).ok_or("this takes real root".to_owned())
}
