//! The whole engine across simulated paths: a path in, an outcome out.

mod busy_host;
mod chaos;
mod churn;
mod clients;
mod paths;
mod workloads;
