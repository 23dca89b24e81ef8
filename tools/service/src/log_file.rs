//! Writes the access log on a thread of its own.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use headstart_server::Report;
use headstart_server::access_log::Line;
use headstart_trace::spool::{self, Batch, Limits, Spool};
use rustix::fs::{OFlags, fchown, fcntl_setfl};
use tracing::warn;

use super::privileges::Account;

/// Room for some 30,000 ordinary responses.
const LIMITS: Limits =
    Limits { capacity: 16 << 20, delay: Duration::from_millis(20), blocks: false };
/// It holds clients' addresses.
const MODE: u32 = 0o640;

/// The form of an access log.
#[derive(Clone, Copy, Debug)]
pub enum LogFormat {
    /// A line for people to read.
    Text,
    /// An object on each line.
    Json,
}

pub(super) struct LogFile {
    file: File,
    /// `None` for standard output.
    path: Option<PathBuf>,
}

impl LogFile {
    /// A file that this creates is given to `owner`, who must be able to open it again.
    pub(super) fn open(path: &Path, owner: Option<&Account>) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self {
                file: io::stdout().as_fd().try_clone_to_owned()?.into(),
                path: None,
            });
        }
        let open = || -> io::Result<File> {
            let mut options = File::options();
            // A FIFO without a reader would block for ever. And the user may own the folder, so root
            // must not follow a link that it left there.
            let links = if owner.is_some() { OFlags::NOFOLLOW } else { OFlags::empty() };
            options.append(true).mode(MODE).custom_flags((OFlags::NONBLOCK | links).bits() as i32);
            let file = match (options.clone().create_new(true).open(path), owner) {
                (Ok(file), Some(owner)) => {
                    fchown(&file, Some(owner.user), Some(owner.group)).map(|()| file)?
                }
                (Err(error), _) if error.kind() == io::ErrorKind::AlreadyExists => {
                    options.open(path)?
                }
                (created, _) => created?,
            };
            Ok(fcntl_setfl(&file, OFlags::APPEND).map(|()| file)?)
        };
        let file = open().map_err(|error| {
            anyhow!("cannot open {path:?}: {error}; give --access-log a file in a writable folder")
        })?;
        Ok(Self { file, path: Some(path.into()) })
    }
}

/// The writing thread.
pub(super) struct AccessLog {
    spool: Spool<Entry>,
    producer: Producer,
}

/// Where responses go in.
#[derive(Clone)]
pub(super) struct Producer {
    entries: spool::Producer<Entry>,
    path: Option<PathBuf>,
    next_file: NextFile,
}

/// A file that is to replace the writer's.
type NextFile = Arc<Mutex<Option<File>>>;

struct Entry {
    time: SystemTime,
    algorithm: Arc<str>,
    report: Report,
}

impl AccessLog {
    pub(super) fn start(LogFile { file, path }: LogFile, format: LogFormat) -> io::Result<Self> {
        let next_file = NextFile::default();
        let mut writer =
            Writer { file, next_file: next_file.clone(), format, is_failing: false, reported: 0 };
        let spool = Spool::spawn("access-log", LIMITS, move |batch| {
            writer.write(&batch);
            Ok(())
        })?;
        let producer = Producer { entries: spool.producer().clone(), path, next_file };
        Ok(Self { spool, producer })
    }

    pub(super) fn producer(&self) -> Producer {
        self.producer.clone()
    }

    /// Waits until all is written.
    pub(super) fn finish(mut self) -> Result<()> {
        self.spool.finish().map(drop).context("the access log is incomplete")
    }
}

impl Producer {
    /// Queues a line, or counts it as lost if the disk is too far behind.
    pub(super) fn offer(&self, algorithm: &Arc<str>, report: &Report) {
        let entry =
            Entry { time: SystemTime::now(), algorithm: algorithm.clone(), report: report.clone() };
        let texts = [&report.method, &report.target, &report.host, &report.user_agent];
        self.entries
            .offer_sized(texts.map(String::len).iter().sum(), |entries| entries.push(entry));
    }

    /// Opens the path anew, for rotation. If that fails, the old file stays in use.
    pub(super) fn reopen(&self) -> Result<()> {
        if let Some(path) = &self.path {
            let file = LogFile::open(path, None)?.file;
            *self.next_file.lock().unwrap_or_else(PoisonError::into_inner) = Some(file);
            self.entries.flush(Duration::ZERO);
        }
        Ok(())
    }

    /// The lines that were never written.
    pub(super) fn lost(&self) -> u64 {
        self.entries.dropped()
    }
}

struct Writer {
    file: File,
    next_file: NextFile,
    format: LogFormat,
    is_failing: bool,
    /// The lost lines that the operator has been told of.
    reported: u64,
}

impl Writer {
    /// A log that cannot be written costs its lines, and not the service.
    fn write(&mut self, batch: &Batch<'_, Entry>) {
        let next_file = self.next_file.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(file) = next_file {
            self.file = file;
        }
        let written = self.append(batch.items);
        match &written {
            Ok(()) => {
                if let missing @ 1.. = batch.dropped() - self.reported {
                    self.reported += missing;
                    warn!("the access log lacks {missing} lines; give it a faster or emptier disk");
                }
            }
            Err(error) => {
                batch.discard(batch.items.len() as u64);
                if !self.is_failing {
                    warn!("cannot write the access log: {error}; serving goes on without it");
                }
            }
        }
        self.is_failing = written.is_err();
    }

    fn append(&mut self, entries: &[Entry]) -> io::Result<()> {
        // A failed write may have left half a line.
        let mut text = if self.is_failing { vec![b'\n'] } else { Vec::new() };
        for Entry { time, algorithm, report } in entries {
            let line = Line::new(*time, algorithm, report.clone());
            match self.format {
                LogFormat::Text => write!(text, "{line}")?,
                LogFormat::Json => serde_json::to_writer(&mut text, &line)?,
            }
            writeln!(text)?;
        }
        self.file.write_all(&text)
    }
}

#[cfg(test)]
mod tests {
    use headstart_core::{Stats, Time};

    use super::*;

    fn report(target: &str) -> Report {
        let mut stats = Stats::default();
        stats.min_rtt = Some(Duration::from_millis(80));
        Report {
            peer: ([192, 0, 2, 9], 4000).into(),
            method: "GET".into(),
            target: target.into(),
            host: String::new(),
            user_agent: String::new(),
            status: 200,
            body_length: 12_000,
            body_acknowledged: 12_000,
            complete: true,
            requested_at: Time::ZERO,
            finished_at: Time::ZERO + Duration::from_millis(500),
            stats,
        }
    }

    #[test]
    fn a_log_that_nobody_reads_loses_lines_and_holds_nobody_up() {
        let (reader, writer) = io::pipe().unwrap();
        let file = LogFile { file: std::os::fd::OwnedFd::from(writer).into(), path: None };
        let log = AccessLog::start(file, LogFormat::Text).unwrap();
        let producer = log.producer();
        let report = report(&"x".repeat(1 << 20));
        (0..50).for_each(|_| producer.offer(&"suss".into(), &report));
        assert!((18..50).contains(&producer.lost()), "{}", producer.lost());
        drop(reader);
        log.finish().unwrap();
        assert_eq!(producer.lost(), 50);
    }
}
