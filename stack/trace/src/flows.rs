//! Watches controllers, and keeps a pair of files for each flow.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use headstart_cc::{Controller, Event, Factory, Flow, Open, Plan, Time};
use rustix::fs::Access;

use super::qlog::{self, Qlog};
use super::spool::{Producer, Spool};
use super::{Timebase, csv};

/// Leaves room for a number and an extension in the 255 bytes of a file's name.
const MAX_LABEL: usize = 200;

/// One event, with the sender's state and the controller's answer.
pub(super) struct Step {
    pub(super) flow: Flow,
    pub(super) event: Event,
    pub(super) plan: Plan,
}

/// Steps far outnumber the rest, and boxing them would allocate in the loop.
#[allow(clippy::large_enum_variant)]
enum Record {
    Opened { label: Arc<str>, open: Open, at: Time },
    Step(Step),
    Ended,
}

/// A directory of traces that is being written.
pub struct Tracer {
    spool: Spool<(u64, Record)>,
    flows: Arc<AtomicU64>,
}

impl Tracer {
    /// Creates `directory` if need be. No file in it is ever replaced.
    pub fn create(directory: impl AsRef<Path>, timebase: Timebase) -> io::Result<Self> {
        let directory = directory.as_ref().to_owned();
        fs::create_dir_all(&directory)?;
        rustix::fs::access(&directory, Access::WRITE_OK)?;
        let (numbers, flows) = Default::default();
        let mut writer = Writer { directory, origin: timebase.origin(), numbers, flows };
        let spool =
            Spool::spawn("trace", timebase.limits(), move |batch| writer.write(batch.items))?;
        Ok(Self { spool, flows: Arc::default() })
    }

    /// Makes the controllers of `factory`, each traced to `LABEL-N.qlog` and `LABEL-N.csv`.
    pub fn wrap(&self, label: &str, factory: Arc<dyn Factory>) -> Arc<dyn Factory> {
        let unsafe_in_a_name = |c: char| !c.is_ascii_alphanumeric() && !"+-_.=".contains(c);
        let mut label = label.replace(unsafe_in_a_name, "_");
        label.truncate(MAX_LABEL);
        let label: Arc<str> = label.into();
        let producer = self.spool.producer().clone();
        let flows = self.flows.clone();
        Arc::new(move |open: &Open| -> Box<dyn Controller> {
            Box::new(Traced {
                controller: factory.controller(open),
                producer: producer.clone(),
                id: flows.fetch_add(1, Relaxed),
                unannounced: Some((label.clone(), open.clone())),
            })
        })
    }

    /// Writes what is left. Flows that go on are traced no further.
    pub fn finish(mut self) -> io::Result<()> {
        let dropped = self.spool.finish()?;
        if dropped > 0 {
            tracing::warn!("the traces lack {dropped} events, as the disk fell behind");
        }
        Ok(())
    }
}

struct Traced {
    controller: Box<dyn Controller>,
    producer: Producer<(u64, Record)>,
    id: u64,
    unannounced: Option<(Arc<str>, Open)>,
}

impl Controller for Traced {
    fn on_event(&mut self, flow: &Flow, event: &Event, plan: &mut Plan) {
        self.controller.on_event(flow, event, plan);
        self.producer.offer(|records| {
            if let Some((label, open)) = self.unannounced.take() {
                records.push((self.id, Record::Opened { label, open, at: flow.now }));
            }
            let step = Step { flow: flow.clone(), event: event.clone(), plan: plan.clone() };
            records.push((self.id, Record::Step(step)));
        });
    }
}

impl Drop for Traced {
    fn drop(&mut self) {
        if self.unannounced.is_none() {
            self.producer.insist((self.id, Record::Ended));
        }
    }
}

struct Writer {
    directory: PathBuf,
    origin: Duration,
    /// The last number used with each label.
    numbers: HashMap<Arc<str>, u64>,
    flows: HashMap<u64, FlowFiles>,
}

struct FlowFiles {
    start: Time,
    qlog: Qlog,
    qlog_file: GrowingFile,
    csv_file: GrowingFile,
}

impl FlowFiles {
    fn flush(&mut self) -> io::Result<()> {
        self.qlog_file.flush(qlog::TRAILER)?;
        self.csv_file.flush("")
    }
}

impl Writer {
    fn write(&mut self, records: &[(u64, Record)]) -> io::Result<()> {
        for (id, record) in records {
            match (record, self.flows.get_mut(id)) {
                (Record::Opened { label, open, at }, _) => {
                    let files = self.begin(label, open, *at)?;
                    self.flows.insert(*id, files);
                }
                (Record::Step(step), Some(files)) => {
                    let time = step.flow.now - files.start;
                    files.qlog.write(&mut files.qlog_file.unwritten, time, step);
                    csv::write(&mut files.csv_file.unwritten, files.start, step);
                    if files.qlog_file.unwritten.len() >= 1 << 20 {
                        files.flush()?;
                    }
                }
                _ => self.flows.remove(id).map_or(Ok(()), |mut files| files.flush())?,
            }
        }
        self.flows.values_mut().try_for_each(FlowFiles::flush)
    }

    fn begin(&mut self, label: &Arc<str>, open: &Open, start: Time) -> io::Result<FlowFiles> {
        let number = self.numbers.entry(label.clone()).or_default();
        loop {
            *number += 1;
            let [qlog_path, csv_path] =
                ["qlog", "csv"].map(|kind| self.directory.join(format!("{label}-{number}.{kind}")));
            match File::create_new(&csv_path) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => continue,
                other => other?,
            };
            match File::create_new(&qlog_path) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    fs::remove_file(csv_path)?;
                    continue;
                }
                other => other?,
            };
            let header = qlog::header(label, open, start + self.origin - Time::ZERO);
            return Ok(FlowFiles {
                start,
                qlog: Qlog::default(),
                qlog_file: GrowingFile { path: qlog_path, length: 0, unwritten: header },
                csv_file: GrowingFile { path: csv_path, length: 0, unwritten: csv::HEADER.into() },
            });
        }
    }
}

/// A file that is open only while it is written, so that flows cost no descriptors.
struct GrowingFile {
    path: PathBuf,
    /// Without the trailer.
    length: u64,
    unwritten: String,
}

impl GrowingFile {
    /// Each flush overwrites the last one's `trailer`, so the file is whole between flushes.
    fn flush(&mut self, trailer: &str) -> io::Result<()> {
        let text = std::mem::take(&mut self.unwritten);
        if text.is_empty() {
            return Ok(());
        }
        let offset = self.length;
        self.length += text.len() as u64;
        match File::options().write(true).open(&self.path) {
            // Clearing out old traces must not end the tracing of other flows.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            file => file?.write_all_at((text + trailer).as_bytes(), offset),
        }
    }
}

#[cfg(test)]
mod tests {
    use headstart_cc::{Ack, Exit, Loss, Sent};
    use serde_json::{Value, json};

    use super::*;

    struct ExitsOnLoss;

    impl Controller for ExitsOnLoss {
        fn on_event(&mut self, flow: &Flow, event: &Event, plan: &mut Plan) {
            if let Event::Lost(_) = event {
                plan.exit = Some(Exit::new(flow.now, plan.cwnd, "a \"loss\", alas"));
                plan.phase = "recovery";
            }
        }
    }

    /// Three segments, of which the first is lost and sent again.
    fn trace_one_flow(directory: &Path, label: &str) {
        let tracer = Tracer::create(directory, Timebase::Virtual).unwrap();
        let factory = Arc::new(|_: &Open| Box::new(ExitsOnLoss) as Box<dyn Controller>);
        let address = "192.0.2.1:80".parse().unwrap();
        let mut controller =
            tracer.wrap(label, factory).controller(&Open::new(address, address, 0));
        let mut first = Sent::default();
        let mut again = Sent::default();
        let mut sack = Ack::default();
        let mut loss = Loss::default();
        first.range = 0..300;
        again.range = 0..100;
        again.retransmit = true;
        sack.blocks[0] = 100..300;
        loss.range = 0..100;
        let mut flow = Flow::default();
        let mut plan = Plan::new(100);
        flow.mss = 100;
        for (acknowledged, event) in [
            (0, Event::Established),
            (0, Event::Sent(first)),
            (0, Event::Lost(loss)),
            (0, Event::Ack(sack)),
            (0, Event::Sent(again)),
            (300, Event::Ack(Ack::default())),
        ] {
            flow.now += Duration::from_micros(1500);
            flow.acknowledged = acknowledged;
            controller.on_event(&flow, &event, &mut plan);
        }
        tracer.finish().unwrap();
    }

    #[test]
    fn qlog_numbers_each_transmission_and_acknowledges_by_those_numbers() {
        let directory = tempfile::tempdir().unwrap();
        trace_one_flow(directory.path(), "a/b");
        let text = fs::read(directory.path().join("a_b-1.qlog")).unwrap();
        let qlog: Value = serde_json::from_slice(&text).unwrap();
        assert_eq!(qlog["qlog_version"], "0.3");
        let all = |name: &str, pointer: &str| -> Value {
            let events = qlog["traces"][0]["events"].as_array().unwrap().iter();
            let named = events.filter(|event| event["name"] == name);
            named.map(|event| event.pointer(pointer).unwrap().clone()).collect()
        };
        let number = "/data/header/packet_number";
        assert_eq!(all("transport:packet_sent", number), json!([0, 1, 2, 3]));
        assert_eq!(all("recovery:packet_lost", number), json!([0]));
        assert_eq!(all("recovery:packet_lost", "/time"), json!([3.0]));
        let acknowledged = all("transport:packet_received", "/data/frames/0/acked_ranges");
        assert_eq!(acknowledged, json!([[[1, 2]], [[3, 3]]]));
        assert_eq!(all("headstart:slow_start_exit", "/data/reason"), json!(["a \"loss\", alas"]));
    }

    #[test]
    fn csv_has_a_row_for_each_event_and_a_second_run_replaces_nothing() {
        let directory = tempfile::tempdir().unwrap();
        trace_one_flow(directory.path(), "a/b");
        trace_one_flow(directory.path(), "a/b");
        let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
        assert_eq!(read("a_b-1.csv"), read("a_b-2.csv"));
        assert_eq!(
            read("a_b-1.csv").lines().nth(3).unwrap(),
            "0.003000000,lost,0,100,1000,,0,0,0,0,,,,,,recovery,application,\"a \"\"loss\"\", alas\",1"
        );
        assert_eq!(read("a_b-1.csv").lines().count(), 7);
    }

    #[test]
    fn a_label_too_long_for_a_file_is_shortened() {
        let directory = tempfile::tempdir().unwrap();
        trace_one_flow(directory.path(), &"é".repeat(300));
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 2);
    }
}
