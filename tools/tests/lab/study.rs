//! What a study needs beyond a plain sweep: parameters, workloads, queues, figures and reruns.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use headstart::lab::{Custom, Results, Scenario, Summary, Sweep};

#[path = "../../examples/own_lab.rs"]
#[expect(dead_code, reason = "its `main` is the example's own")]
mod own_lab;

fn run(text: &str) -> Results {
    Sweep::default().run(&Scenario::parse(text, "study", &Custom::default()).unwrap()).unwrap()
}

fn summary(text: &str) -> Vec<Summary> {
    run(&format!("client-windows = 'wide'\n{text}")).summary()
}

fn lab(folder: &Path, words: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_headstart"));
    command.current_dir(folder).arg("lab").args(words.split(' ')).output().unwrap()
}

/// The values of one column.
fn column(file: &Path, name: &str) -> Vec<String> {
    let mut table = csv::Reader::from_path(file).unwrap();
    let place = table.headers().unwrap().iter().position(|heading| heading == name).expect(name);
    table.records().map(|record| record.unwrap()[place].to_owned()).collect()
}

#[test]
fn the_worked_example_goes_from_one_file_to_its_four_figures() {
    let folder = tempfile::tempdir().unwrap();
    let text = include_str!("../../examples/own_lab.toml").replace("runs = 4", "runs = 2");
    let text = text.replace("\"10s\"", "\"3s\"");
    let scenario = Scenario::parse(&text, "own_lab.toml", &own_lab::algorithms()).unwrap();
    Sweep::default().run(&scenario).unwrap().write_report(&folder).unwrap();
    for (figure, says) in [
        ("paths", "shallow, load 20%"),
        ("parameter-1", "against eager.factor"),
        ("cdf", "eager eager.factor=5"),
        ("delay", "tuned-cubic"),
    ] {
        let svg =
            fs::read_to_string(folder.path().join(format!("figures/all1-default-{figure}.svg")));
        assert!(
            svg.as_ref().is_ok_and(|svg| svg.contains(says) && !svg.contains("NaN")),
            "{svg:?}"
        );
    }
    let column = |name| column(&folder.path().join("summary.csv"), name);
    assert_eq!(column("eager.factor")[..5], ["2", "3", "5", "", ""]);
    assert_eq!(
        [column("load"), column("rate_bps"), column("buffer_bytes")].map(|it| it[14].clone()),
        ["0.2", "100000000", "125000"]
    );
}

#[test]
fn a_parameter_is_swept_for_the_senders_that_read_it_however_it_is_written() {
    let names = |text: &str| {
        let summary = summary(&format!("senders = ['suss', 'classic']\nsizes = '10kB'\n{text}"));
        Vec::from_iter(summary.into_iter().map(|row| row.sender))
    };
    for text in ["[sweep]\nsuss.k_max = [1, 2]", "[sweep]\n'SUSS.k_max' = ['1', '2']"] {
        assert_eq!(names(text), ["suss suss.k_max=1", "suss suss.k_max=2", "classic"], "{text}");
    }
}

#[test]
fn the_tables_have_the_workload_and_what_set_gave_each_sender() {
    let folder = tempfile::tempdir().unwrap();
    let text = "senders = ['suss', 'suss suss.k_max=3', 'classic', 'tuned-bbr']\nsizes = '10kB'\n\
        client-windows = 'wide'\nworkload = 'Page'\nset = ['suss.k_max=2', 'window.initial=20']";
    run(text).write_report(&folder).unwrap();
    for file in ["summary.csv", "flows.csv"].map(|name| folder.path().join(name)) {
        assert_eq!(column(&file, "suss.k_max"), ["2", "3", "", ""]);
        assert_eq!(column(&file, "window.initial"), ["20", "20", "20", ""]);
        assert_eq!(column(&file, "workload"), ["page"; 4]);
    }
}

#[test]
fn letter_case_changes_nothing() {
    let text =
        "senders = 'SUSS'\nsizes = '50kB'\nclient-windows = ['WIDE']\nlink = 'SIM'\npaths = 'GEO'";
    assert_eq!(run(text).summary(), run(&text.to_lowercase()).summary());
}

#[test]
fn a_fixed_window_leaves_the_acks_alone_and_a_key_sets_them() {
    let time = |top: &str, path: &str| {
        let senders = "senders = 'classic window.ack_limit=1'\nsizes = '1MB'";
        summary(&format!("{senders}\n{top}\n[path]\nideal-hosts = true\n{path}"))[0]
            .fct_mean_s
            .unwrap()
    };
    assert_eq!(time("wide-window = '256MB'", ""), time("", ""));
    assert!(time("", "acks = 'delayed'") > time("", "acks = 'quick'") + 0.2);
}

#[test]
fn a_workload_adds_its_round_trips() {
    let rounds = |workload: &str| {
        let text = format!("senders = 'oracle'\nsizes = '10kB'\nworkload = '{workload}'");
        (summary(&text)[0].fct_mean_s.unwrap() / 0.1) as u32
    };
    assert_eq!(["Requests", "page", "video"].map(rounds), [12, 5, 1]);
}

#[test]
fn active_queues_keep_a_long_flows_delay_near_their_target_and_fq_codel_shields_a_short_one() {
    let folder = tempfile::tempdir().unwrap();
    let text = "senders = 'hystart'\nsizes = '3kB'\nclient-windows = 'wide'\n\
        [path]\nrate = '20mbit'\nrtt = '20ms'\nbuffer = '10bdp'\n\
        queue = ['drop-tail', 'fq_codel', 'pie', 'dualpi2']\n\
        [[flow]]\nsender = 'cubic'\nsize = 'endless'\n[[flow]]\nstart = '30s'";
    run(text).write_report(&folder).unwrap();
    let numbers = |name, flow| {
        let values =
            column(&folder.path().join("flows.csv"), name).into_iter().skip(flow).step_by(2);
        Vec::from_iter(values.map(|text| text.parse::<f64>().unwrap()))
    };
    let delays = numbers("queue_delay_p95_s", 0);
    assert!(delays[0] > 0.15 && delays[1] < 0.012, "{delays:?}");
    assert!(delays[2..].iter().all(|delay| (0.012..0.035).contains(delay)), "{delays:?}");
    assert!(numbers("received_bytes", 0).iter().all(|bytes| bytes * 8.0 / 30.0 > 18e6));
    assert!(numbers("fct_s", 1)[1] < 0.046);
}

#[test]
fn a_trial_runs_again_alone_from_its_results_with_the_same_time() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name| folder.path().join(name);
    fs::write(at("link"), "1\n2\n4\n").unwrap();
    let text = "senders = ['suss', 'oracle']\nsizes = '200kB'\nruns = 2\n[path]\ndown-trace = 'link'\nloss = '1%'";
    fs::write(at("study.toml"), text).unwrap();
    let ran = lab(folder.path(), "run study.toml --out out");
    assert!(String::from_utf8_lossy(&ran.stdout).starts_with("4 of 4 trials"), "{ran:?}");
    fs::remove_file(at("link")).unwrap();

    let said = String::from_utf8(lab(folder.path(), "trial out 5").stdout).unwrap();
    let times = Vec::from_iter(said.split(' ').filter(|word| word.starts_with("0.")));
    assert!(times.len() == 2 && times[0] == times[1], "{said}");
    assert!(
        at("out/trial-5/packets.pcapng").exists()
            && at("out/trial-5/traces").read_dir().unwrap().count() > 0
    );
    assert!(lab(folder.path(), "report out/results.jsonl").status.success());
}

#[test]
fn a_report_of_nothing_fails_at_once() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("results.jsonl"), "").unwrap();
    for (source, cause) in [(".", "no finished trial"), ("/dev/zero", "has no lines")] {
        let ended = lab(folder.path(), &format!("report {source}"));
        assert!(
            !ended.status.success() && String::from_utf8_lossy(&ended.stderr).contains(cause),
            "{ended:?}"
        );
    }
    assert!(!folder.path().join("report.html").exists());
}

#[test]
fn a_ranking_puts_a_slow_sender_last() {
    let ranked = lab(Path::new("."), "rank vegas auto --cases 12");
    let table = String::from_utf8(ranked.stdout).unwrap();
    assert!(
        table.lines().count() == 6 && table.lines().last().unwrap().contains("`vegas`"),
        "{table}"
    );
}
