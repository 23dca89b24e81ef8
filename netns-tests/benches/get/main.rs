//! What `headstart get` gains over curl, from our server across the emulator.
//!
//! `cargo bench -p headstart-netns-tests --bench get -- [FILTER...]` runs the cases whose names
//! contain a filter. It wants root and an idle machine.

use std::fs;

use headstart_lab::realtime::{Layout, Network};
use headstart_netns_tests::{Authority, NetemKernel, Process, output, random_bytes};
use headstart_sim::Path;

const HEADSTART: &str = env!("CARGO_BIN_EXE_headstart-netns-tests");
const RUNS: u64 = 3;
const STARTS: [&str; 3] = ["hystart", "suss", "auto"];

/// Each reports its own time, from before it connects until the file is written.
const CLIENTS: [(&str, &str); 3] = [
    ("curl", "curl --disable -sSf --noproxy * --write-out %{time_total}"),
    ("get", "setpriv --bounding-set=-all --inh-caps=-all HEADSTART get --json"),
    ("get as root", "HEADSTART get --json"),
];

/// The reference case with `auto`. The guest has no curl, so a stock client is busybox's wget.
const IN_GUEST: &str = "uname -r
mkdir site && head -c 2000000 /dev/urandom >site/file
for client in 'time wget -O' 'unshare -U headstart get --json -o' 'headstart get --json -o'; do
  echo $client
  headstart lab shell --server 'headstart -q serve site --listen 198.18.0.2:80 --slow-start auto' \
    -- sh -c \"sleep 1; $client /dev/null -q http://198.18.0.2/file\"
done";

struct Case {
    name: &'static str,
    path: Path,
    size: usize,
    scheme: &'static str,
}

fn main() {
    let case = |name, path, size| Case { name, path, size, scheme: "http" };
    let reference = || Path::mbit_ms(100, 100);
    let cases = [
        case("reference: 2 MB, 100 Mb/s, 100 ms", reference(), 2_000_000),
        Case { scheme: "https", ..case("https: the same over TLS", reference(), 2_000_000) },
        case("small: 200 kB, 100 Mb/s, 100 ms", reference(), 200_000),
        case("large: 20 MB, 500 Mb/s, 100 ms", Path::mbit_ms(500, 100), 20_000_000),
        case("near: 2 MB, 50 Mb/s, 20 ms", Path::mbit_ms(50, 20), 2_000_000),
        case(
            "shallow: 2 MB, 100 Mb/s, 100 ms, 0.1 BDP",
            reference().with_buffer_bdp(0.1),
            2_000_000,
        ),
    ];
    let filters: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let authority = Authority::new().expect("openssl");
    let tls = authority.issue("site", Authority::P256, &["198.18.0.2"]);
    let is_chosen =
        |name: &str| filters.is_empty() || filters.iter().any(|word| name.contains(word));
    for case in cases.iter().filter(|case| is_chosen(case.name)) {
        println!("{}", case.name);
        race(case, &authority, if case.scheme == "https" { &tls } else { "" });
    }
    if is_chosen("guest") {
        let kernel = NetemKernel::find(HEADSTART).expect("the guest");
        println!("guest: the reference on the kernel of the netem tests\n{}", kernel.run(IN_GUEST));
    }
}

fn race(case: &Case, authority: &Authority, tls: &str) {
    fs::write(authority.path("file"), random_bytes(1, case.size)).expect("our own folder");
    for start in STARTS {
        let flags = format!("--slow-start {start} {tls}");
        let mut runs = CLIENTS.map(|_| Vec::new());
        for seed in 1..=RUNS {
            for ((_, client), runs) in CLIENTS.iter().zip(&mut runs) {
                runs.extend(download(case, authority, &flags, client, seed));
            }
        }
        runs.iter_mut().for_each(|runs| runs.sort_by(|a, b| a.0.total_cmp(&b.0)));
        let middle = |runs: &[(f64, u64)]| *runs.get(runs.len() / 2).expect("a valid run");
        for ((name, _), own) in CLIENTS.iter().zip(&runs) {
            let (time, drops) = middle(own);
            let count = own.len();
            println!(
                "    {start:<8} {name:<12} {time:.3} s, {:.2} of curl's  ({:.3} to {:.3} in {count} \
                 runs; {drops} dropped)",
                time / middle(&runs[0]).0,
                own[0].0,
                own[count - 1].0,
            );
        }
    }
}

/// The seconds and the packets dropped on a new network, unless the emulator fell behind.
fn download(
    case: &Case,
    authority: &Authority,
    flags: &str,
    client: &str,
    seed: u64,
) -> Option<(f64, u64)> {
    let network = Network::new(Layout::new(case.path.clone(), seed)).expect("a testbed");
    let folder = authority.path("");
    let ip = network.addresses.stack();
    let words = format!("serve {} --listen {ip}:8000 {flags}", folder.display());
    let mut server = Process::spawn(&network.server, HEADSTART, words.split_whitespace());
    server.wait_for("://");

    let copy = authority.path("copy");
    let root = authority.root();
    let line =
        format!("{client} {}://{ip}:8000/file --cacert {root} -o {}", case.scheme, copy.display());
    let words: Vec<_> = line.split(' ').map(|word| word.replace("HEADSTART", HEADSTART)).collect();
    let ended = output(&network.client, &words[0], &words[1..]);
    assert!(ended.status.success(), "{ended:?}");
    assert!(fs::read(&copy).ok() == fs::read(authority.path("file")).ok(), "wrong bytes");
    fs::remove_file(copy).expect("our own folder");
    let said: serde_json::Value = serde_json::from_slice(&ended.stdout).expect("a time");
    let time = said.as_f64().or(said["duration_s"].as_f64()).expect("a time");

    let carried = network.finish().expect("a testbed");
    let fault = carried.fault().inspect(|fault| println!("    left out run {seed}: {fault}"));
    fault.is_none().then(|| (time, carried.down.congestion_drops()))
}
