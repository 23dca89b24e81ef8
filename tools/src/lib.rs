//! The `headstart` command, and its lab as a library.
//!
//! | To | Use |
//! |---|---|
//! | test your applications on the engine across a named path, in virtual time | [`sim::World`] |
//! | test code that uses kernel sockets, or any program, across one in real time | [`lab::Namespaces`] |
//! | run your own slow start through the lab's sweeps and report | [`lab::Custom`] |
//!
//! It may import every other crate but `headstart-net`, which has sockets on the stack itself. Its
//! API, with all that it re-exports, is a promise, kept by semantic versioning.
//!
//! ```
//! use headstart::lab::{Custom, Scenario, Sweep};
//!
//! let text = "senders = ['suss', 'hystart'] \n sizes = '2MB' \n client-windows = 'wide'";
//! let scenario = Scenario::parse(text, "example", &Custom::default())?;
//! let summary = Sweep::default().run(&scenario)?.summary();
//! assert!(summary[0].sender == "suss" && summary[0].gain > Some(0.2));
//! # Ok::<(), headstart::lab::Error>(())
//! ```

mod algos;
mod cli;
mod compare;
mod config;
mod doctor;
mod flags;
mod get;
pub mod lab;
mod lab_command;
mod manual;
mod perf;
mod proxy;
mod run;
mod serve;
mod supervise;

pub use cli::main;
#[cfg(fuzzing)]
pub use config::check_config;
pub use {headstart_cc as cc, headstart_core as engine, headstart_sim as sim};
