//! Any text as a config file. It is good, or refused with a reason.

#![no_main]

use std::path::Path;

use libfuzzer_sys::fuzz_target;

/// Each could begin the name of a file outside the seeds' folder.
const WAYS_OUT: [&str; 5] = ["\"/", "'/", "\n/", "..", "\\"];

fuzz_target!(|text: &str| {
    if WAYS_OUT.iter().any(|way| text.contains(way)) {
        return;
    }
    if let Err(error) = headstart::check_config(text, Path::new("seeds/config")) {
        assert!(!error.to_string().ends_with(": "));
    }
});
