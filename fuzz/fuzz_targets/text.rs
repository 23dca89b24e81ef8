//! Any text where a user types or saves some: quantities, senders, URLs, traces and sizes.

#![no_main]

use headstart_cc::{Algorithm, Spec};
use headstart_get::Url;
use headstart_lab::Sizes;
use headstart_sim::link::{DelayTrace, Trace};
use headstart_units::{parse_rate, parse_share, parse_size, parse_time};
use libfuzzer_sys::fuzz_target;

fn check<T>(parsed: Result<T, impl ToString>) -> Option<T> {
    parsed.map_err(|refusal| assert!(!refusal.to_string().is_empty())).ok()
}

fuzz_target!(|text: &str| {
    check(parse_rate(text));
    check(parse_size(text));
    check(parse_time(text));
    assert!(check(parse_share(text)).is_none_or(|share| (0.0..=1.0).contains(&share)));
    check(Url::parse(text));
    check(Trace::parse(text)).map(|trace| trace.mean_rate());
    check(DelayTrace::parse(text)).map(|trace| trace.split_least());
    assert!(check(Sizes::parse(text)).is_none_or(|sizes| sizes.mean() >= 0.999));
    let builder =
        check(Spec::parse(text)).and_then(|spec| check(Algorithm::builder().choose(&spec)));
    builder.map(|builder| check(builder.build()));
});
