//! Runs senders across a path, in virtual or real time, and reports on them.
//!
//! A [`Trial`] is some [`Flow`]s across one path, and gives an [`Outcome`]. A [`Scenario`] describes
//! many, which a [`Sweep`] runs into [`Results`]; a [`Race`] does that for trials made in code.
//! [`realtime`] builds the namespaces for trials with kernel clients. [`compare`], [`study`] and
//! [`reproduce`] do the work of the commands.
//!
//! ```
//! use headstart_lab::{Custom, Scenario, Sweep};
//!
//! let text = "senders = ['tuned-cubic', 'hystart']\nsizes = '100kB'\nclient-windows = 'default'";
//! let scenario = Scenario::parse(text, "first-window.toml", &Custom::default())?;
//! let summary = Sweep::default().run(&scenario)?.summary();
//! assert!(summary[0].fct_median_s < summary[1].fct_median_s);
//! # Ok::<(), headstart_lab::Error>(())
//! ```
//!
//! What `headstart::lab` re-exports is a promise, with every public method of those types. The
//! `clap` feature makes a [`PathSpec`] a group of flags.
//!
//! It may import the stack but for `headstart-net`, `headstart-server` and `headstart-units`. The rest is
//! internal to headstart: any release may change it, so its users pin it with `=`.

mod batch;
mod cases;
pub mod compare;
mod custom;
mod error;
mod estimate;
mod exchanges;
mod fetch;
mod generated_files;
mod namespaces;
mod outcome;
mod path_spec;
mod progress;
mod race;
pub mod rank;
pub mod realtime;
mod report;
pub mod reproduce;
pub mod rerun;
mod results;
mod scenario;
mod sender;
mod series;
mod simulate;
pub mod study;
mod summary;
mod sweep;
mod taps;
mod trial;

use headstart_input::text_file;

pub use custom::Custom;
pub use error::{Error, ErrorKind};
pub use exchanges::Exchanges;
pub use namespaces::{Namespaces, Side};
pub use outcome::{BottleneckOutcome, ExitOutcome, FlowOutcome, Outcome, Sample, Status};
pub use path_spec::{Acks, Halts, Mtu, PathSpec, QueueKind, RttChange, Schedule};
pub use race::Race;
pub use realtime::LinkReport;
use report::write_report;
pub use results::Results;
use results::{FlowLabel, Header, Row};
pub use scenario::{Scenario, Sizes, outermost_trials};
pub use sender::{Sender, SenderKind};
pub use summary::Summary;
pub use sweep::{Shard, Sweep};
pub use trial::{ClientWindow, Flow, Hosts, LinkKind, Trial};
