//! Scenario texts in, trials or refusals out.

use std::fs;

use headstart_sim::link::Capacity;

use super::*;

const SWEEP: &str = r#"senders = ["suss", "hystart"]
sizes = ["100kB", "1MB"]
runs = 3

[[path]]
rate = ["10mbit", "20mbit"]
rtt = ["20ms", "40ms"]
"#;

fn parse(text: &str) -> Result<Scenario, Error> {
    Scenario::parse(text, "study.toml", &Custom::default())
}

fn rows(scenario: &Scenario) -> Vec<Row> {
    (0..scenario.trials())
        .map(|index| scenario.row(index, &scenario.trial(index), Outcome::default()))
        .collect()
}

#[test]
fn a_sweep_holds_every_case_once_with_the_senders_interleaved() {
    let rows = rows(&parse(SWEEP).unwrap());
    let cases: std::collections::BTreeSet<_> = rows
        .iter()
        .map(|row| (&row.path, &row.sender, row.size_bytes, row.client_window, row.seed))
        .collect();
    assert_eq!((rows.len(), cases.len()), (96, 96));
    assert!(
        rows.chunks(2).all(|pair| pair[0].sender != pair[1].sender && pair[0].seed == pair[1].seed)
    );
    assert_eq!((&*rows[0].sender, &*rows[32].sender), ("suss", "hystart"));
    assert_eq!(
        (&*rows[8].path, rows[8].rate_bps, rows[8].rtt_s),
        ("10mbit, 40ms", Some(10_000_000), 0.04)
    );
}

#[test]
fn an_untidy_file_reads_as_a_clean_one() {
    let untidy = format!("\u{feff}{}\r\n\r\n", SWEEP.replace('\n', " \t\r\n"));
    assert_eq!(parse(&untidy).unwrap().header(), parse(SWEEP).unwrap().header());
}

#[test]
fn flows_take_the_swept_sender_and_size_unless_they_have_their_own() {
    let flows = r#"
        [[flow]]
        sender = "classic"
        size = "endless"
        [[flow]]
        start = "1s"
        count = 3
        every = "2s"
        rtt = ["10ms", "30ms"]"#;
    let row = &rows(&parse(&format!("{SWEEP}{flows}")).unwrap())[0];
    let seen: Vec<_> = row
        .flows
        .iter()
        .map(|flow| (&*flow.sender, flow.size_bytes, flow.start_s, flow.rtt_s))
        .collect();
    let size = Some(100_000);
    assert_eq!(
        seen,
        [
            ("classic", None, 0.0, 0.02),
            ("suss", size, 1.0, 0.01),
            ("suss", size, 3.0, 0.03),
            ("suss", size, 5.0, 0.01)
        ]
    );
    assert_eq!((&*row.sender, row.size_bytes), ("suss", size));
}

#[test]
fn a_mistake_is_refused_with_its_line_and_its_fix() {
    for (from, to, expected) in [
        ("runs", "rnus", "line 3: unknown key \"rnus\"; the keys here are version, name"),
        ("rtt", "delay", "line 7: unknown key `delay`"),
        ("\"40ms\"", "40", "line 7: \"40\" needs a unit"),
        ("20mbit", "20mbps", "line 6: \"20mbps\" means bits"),
        ("\"1MB\"", "\"0.1MB\"", "line 2: sizes lists this twice"),
        ("\"1MB\"", "1MB", "line 2: "),
        ("\"1MB\"", "\"endless\"", "\"study.toml\": endless flows need an end"),
        ("hystart", "hystrat", "line 1: "),
        ("runs = 3", "runs = 0", "line 3: runs must be 1 or more"),
        ("runs = 3", "runs = '3'", "expected a whole number"),
        ("runs = 3", "version = 2", "line 3: version must be 1"),
        ("runs = 3", "baseline = \"ess\"", "line 3: the baseline is not among"),
        ("runs = 3", "set = [\"suss.kmax=2\"]", "line 3: "),
        ("runs = 3", "workload = ['page', 'video']", "line 3: give one word here"),
        ("runs = 3", "[sweep]\nrtt = ['1ms']", "line 4: [sweep] takes only parameters"),
        ("runs = 3", "[arrivals]\nload = '1%'\nsizes = 'absent'", "read the table of sizes"),
        ("runs = 3", "paths = []", "line 3: paths is an empty list"),
        ("runs = 3", "paths = \"mars\"", "line 3: no path is named \"mars\""),
        ("runs = 3", "runs = 9_000_000_000_000_000_000", "which is the limit"),
        ("runs = 3", "[[flow]]\ncount = 10001", "line 3: a trial has at most 10000 flows"),
        ("runs = 3", "[[flow]]\nsize = \"1MB\"", "no flow is under test"),
        ("[[path]]", "[[path]]\nthin-acks = true", "line 5: thin-acks does nothing"),
    ] {
        let error = parse(&SWEEP.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains('\n'), "{to}: {error}");
    }
}

#[test]
fn a_baseline_that_is_swept_stays_the_baseline() {
    for (keys, baseline, senders) in [
        ("senders = ['search', 'tuned-cubic']", "tuned-cubic", 5),
        ("senders = ['search', 'hystart']\nbaseline = 'Search'", "search", 5),
        (
            "senders = 'search'\nbaseline = 'search window.initial=20'",
            "search window.initial=20",
            2,
        ),
        ("senders = 'search'", "search window.initial=10", 2),
    ] {
        let text = format!("{keys}\nsizes = '1MB'\n[sweep]\nwindow.initial = [10, 20]");
        let scenario = parse(&text).unwrap();
        assert_eq!(
            (scenario.baseline.as_deref(), scenario.senders.len()),
            (Some(baseline), senders)
        );
    }
}

#[test]
fn too_many_paths_are_refused_before_any_is_built() {
    let list = |unit| format!("{:?}", Vec::from_iter((1..=100).map(|n| format!("{n}{unit}"))));
    let text = format!(
        "[[path]]\nrate = {}\nrtt = {}\nbuffer = {}",
        list("mbit"),
        list("ms"),
        list("bdp")
    );
    assert!(parse(&text).unwrap_err().to_string().contains("over 100000 paths"));
}

#[test]
fn a_trace_is_found_beside_its_scenario_and_kept_with_the_results() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("lte.toml");
    let trace = folder.path().join("lte.down");
    fs::write(&file, "senders = 'suss'\nsizes = '1MB'\n[path]\ndown-trace = 'lte.down'").unwrap();
    fs::write(&trace, "0\r\n1\r\n").unwrap();
    let scenario = Scenario::load(&file, &Custom::default()).unwrap();
    let path = scenario.trial(0).path;
    assert!(matches!(path.down.capacity, Capacity::Trace(_)));
    assert_eq!(path.rate().unwrap().bits_per_second(), 24_000_000);
    assert_eq!(scenario.header().traces["lte.down"], "0\n1\n");

    fs::write(&trace, "2\n1\n").unwrap();
    let error = Scenario::load(&file, &Custom::default()).unwrap_err().to_string();
    assert!(error.contains("\"lte.down\", line 2: the time goes backwards"), "{error}");
}

#[test]
fn each_run_meets_its_own_part_of_a_trace_unless_the_start_is_given() {
    let folder = tempfile::tempdir().unwrap();
    let uneven: String = (1..400).map(|chance| format!("{}\n", chance * chance / 100)).collect();
    fs::write(folder.path().join("rate"), uneven).unwrap();
    fs::write(folder.path().join("delay"), "10\n".repeat(50) + &"30\n".repeat(50)).unwrap();
    let margin = |keys: &str| {
        let text = format!("senders = 'suss'\nsizes = '50kB'\nruns = 5\n[path]\n{keys}");
        let text = text + "\nideal-hosts = true";
        let scenario = Scenario::parse(&text, folder.path().join("a"), &Custom::default());
        crate::Sweep::default().run(&scenario.unwrap()).unwrap().summary()[0].fct_ci95_s.unwrap()
    };
    for trace in ["down-trace = 'rate'", "delay-trace = 'delay'"] {
        assert!(margin(trace) > 0.01, "{trace}");
        assert!(margin(&format!("{trace}\ntrace-start = '0s'")) < 1e-9, "{trace}");
    }
}

#[test]
fn hosts_are_swept_with_the_path_and_only_flows_under_test_have_earlier_replies() {
    let text = "senders = 'tuned-bbr'\nsizes = '1MB'\nclient-windows = ['linux', 'apple']\n\
                after = 'tls, 1s'\n[path]\nideal-hosts = [true, false]\noutage = '1s every 9s'\n\
                sender-pause = '5ms every 50ms'\n[[flow]]\nsize = 'endless'\n[[flow]]";
    let [first, last] = outermost_trials(&parse(text).unwrap());
    assert!(!first.hosts.noise && last.hosts.noise && last.hosts.sender_pause.is_some());
    assert_eq!(last.path.down.outage.unwrap().period, Duration::from_secs(9));
    assert_eq!(Vec::from_iter(last.flows.iter().map(|flow| flow.earlier.len())), [0, 1]);
    let clients = [first, last].map(|trial| trial.flows[0].client);
    assert_eq!(clients, [ClientWindow::Default, ClientWindow::Apple]);
}

#[test]
fn an_oversized_or_binary_file_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, b"runs = 1\nname = '\xe9'").unwrap();
    assert!(
        Scenario::load(file.path(), &Custom::default())
            .unwrap_err()
            .to_string()
            .contains("line 2: this is not UTF-8")
    );
    file.as_file().set_len(1 << 40).unwrap();
    assert!(
        Scenario::load(file.path(), &Custom::default())
            .unwrap_err()
            .to_string()
            .contains("limit of 4MB")
    );
}
