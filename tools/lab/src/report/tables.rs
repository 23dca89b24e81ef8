//! The CSV files: every flow, every summary and every sample.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::fs::File;
use std::path::Path;

use anyhow::Result;
use headstart_cc::Limit;
use headstart_trace::spreadsheet;

use crate::cases::Case;
use crate::path_spec::PATH_COLUMNS;
use crate::results::VERSION;
use crate::sender::settings_of;
use crate::{Header, Results, Row, Summary};

const CASE: &str = "version,scenario,link,path,client_window,sender,size_bytes";
const FLOWS: &str = "trial,seed,status,reason,flow,flow_sender,flow_size_bytes,start_s,rtt_s,fct_s,\
    received_bytes,segments,retransmissions,timeouts,exit_reason,exit_at_s,exit_cwnd_bytes,\
    bottleneck_drops,queue_delay_p95_s,queue_delay_max_s,first_drop_s,under_test,limited_window_s,\
    limited_receive_window_s,limited_pacer_s,limited_application_s";
const LIMITS: [Limit; 4] = [Limit::Window, Limit::PeerWindow, Limit::Pacer, Limit::Application];
const SUMMARY: &str = "runs,valid_runs,failed_runs,fct_mean_s,fct_ci95_s,fct_median_s,\
    goodput_mean_bps,goodput_ci95_bps,baseline,gain,gain_ci95,retransmissions_mean,timeouts_mean";
const SERIES: &str = "trial,flow,time_s,received_bytes,cwnd_bytes,in_flight_bytes,srtt_s,retransmissions,\
    ssthresh_bytes,latest_rtt_s,queue_bytes";

pub(super) fn text(text: &str) -> String {
    [spreadsheet::guard(text), text].concat()
}

pub(super) fn optional(value: Option<impl Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

pub(super) struct Tables {
    flows: csv::Writer<File>,
    summary: csv::Writer<File>,
    series: csv::Writer<File>,
    /// Each that some sender sets has a column.
    parameters: BTreeSet<String>,
}

impl Tables {
    pub(super) fn create(folder: &Path, sweeps: &[Results]) -> Result<Self> {
        let rows = sweeps.iter().flat_map(|results| &results.rows);
        let senders = BTreeSet::from_iter(rows.map(|row| &row.sender));
        let settings = senders.into_iter().flat_map(|sender| settings_of(sender));
        let mut parameters = BTreeSet::from_iter(settings.map(|(key, _)| key.to_owned()));
        let for_all = sweeps.iter().flat_map(|results| results.header.settings.values());
        parameters.extend(for_all.flat_map(|settings| settings.keys().cloned()));
        let create = |name, columns: &str, has_setting: bool| -> Result<_> {
            let setting = PATH_COLUMNS.split(',').chain(Header::EXCHANGES).chain(["algorithm"]);
            let setting =
                setting.chain(parameters.iter().map(String::as_str)).filter(|_| has_setting);
            let mut writer = csv::Writer::from_path(folder.join(name))?;
            writer
                .write_record(CASE.split(',').chain(columns.split(',')).chain(setting).map(text))?;
            Ok(writer)
        };
        Ok(Self {
            flows: create("flows.csv", FLOWS, true)?,
            summary: create("summary.csv", SUMMARY, true)?,
            series: create("series.csv", SERIES, false)?,
            parameters,
        })
    }

    /// The path's properties, the exchanges, the sender's algorithm, and its parameters.
    fn setting(&self, header: &Header, row: &Row) -> Vec<String> {
        let known = header.paths.get(&row.path);
        let path = PATH_COLUMNS.split(',').map(|key| match known.and_then(|it| it.get(key)) {
            Some(value) => value.as_str().map_or_else(|| value.to_string(), text),
            // Earlier results have only these.
            None if key == "rate_bps" => optional(row.rate_bps),
            None if key == "path_rtt_s" => row.rtt_s.to_string(),
            None => String::new(),
        });
        let value = |wanted: &String| {
            let own = settings_of(&row.sender).filter(|(key, _)| key == wanted).last();
            let for_all = || Some(header.settings.get(&row.sender)?.get(wanted)?.as_str());
            let value = own.map(|(_, value)| value).or_else(for_all)?;
            Some(if value.parse::<f64>().is_ok() { value.into() } else { text(value) })
        };
        let algorithm = text(row.sender.split(' ').next().unwrap_or_default());
        let exchanges =
            Header::EXCHANGES.map(|key| optional(header.exchanges.get(key).map(|it| text(it))));
        path.chain(exchanges)
            .chain([algorithm])
            .chain(self.parameters.iter().map(value).map(optional))
            .collect()
    }

    pub(super) fn add(&mut self, results: &Results, case: &Case<'_>) -> Result<()> {
        let header = &results.header;
        let key = |sender, size: Option<u64>| {
            [
                VERSION.to_string(),
                text(&header.name),
                header.link.name().into(),
                text(case.path),
                case.client.name().into(),
                text(sender),
                optional(size),
            ]
        };
        for cell in &case.cells {
            let summary = Summary::new(case, cell);
            let values = [
                summary.runs.to_string(),
                summary.valid_runs.to_string(),
                summary.failed_runs.to_string(),
                optional(summary.fct_mean_s),
                optional(summary.fct_ci95_s),
                optional(summary.fct_median_s),
                optional(summary.goodput_mean_bps),
                optional(summary.goodput_ci95_bps),
                optional(header.baseline.as_deref().map(text)),
                optional(summary.gain),
                optional(summary.gain_ci95),
                optional(summary.retransmissions_mean),
                optional(summary.timeouts_mean),
            ];
            let setting = self.setting(header, cell.runs[0]);
            self.summary
                .write_record(key(cell.sender, cell.size).iter().chain(&values).chain(&setting))?;
        }
        case.rows
            .iter()
            .try_for_each(|row| self.add_row(header, &key(&row.sender, row.size_bytes), row))
    }

    fn add_row(&mut self, header: &Header, key: &[String], row: &Row) -> Result<()> {
        let setting = self.setting(header, row);
        for (index, label) in row.flows.iter().enumerate() {
            let flow = row.outcome.flows.get(index).cloned().unwrap_or_default();
            let values = [
                row.index.to_string(),
                row.seed.to_string(),
                row.outcome.status.name().into(),
                optional(row.outcome.reason.as_deref().map(text)),
                (index + 1).to_string(),
                text(&label.sender),
                optional(label.size_bytes),
                label.start_s.to_string(),
                label.rtt_s.to_string(),
                optional(flow.fct_s),
                flow.received_bytes.to_string(),
                optional(flow.segments),
                optional(flow.retransmissions),
                optional(flow.timeouts),
                optional(flow.exit.as_ref().map(|exit| text(&exit.reason))),
                optional(flow.exit.as_ref().map(|exit| exit.at_s)),
                optional(flow.exit.as_ref().map(|exit| exit.cwnd_bytes)),
                row.outcome.bottleneck.drops.to_string(),
                optional(row.outcome.bottleneck.queue_delay_p95_s),
                optional(row.outcome.bottleneck.queue_delay_max_s),
                optional(row.outcome.bottleneck.first_drop_s),
                row.is_tested(label).to_string(),
            ];
            let limited = LIMITS.map(|limit| optional(flow.limited_s.get(limit.name())));
            self.flows.write_record(key.iter().chain(&values).chain(&limited).chain(&setting))?;
            for sample in &flow.series {
                let values: [&dyn Display; 11] = [
                    &row.index,
                    &(index + 1),
                    &sample.time_s,
                    &sample.received_bytes,
                    &sample.cwnd_bytes,
                    &sample.in_flight_bytes,
                    &sample.srtt_s,
                    &sample.retransmissions,
                    &optional(sample.ssthresh_bytes),
                    &optional(sample.rtt_s),
                    &optional(sample.queue_bytes),
                ];
                self.series.write_record(key.iter().chain(&values.map(ToString::to_string)))?;
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<()> {
        [&mut self.flows, &mut self.summary, &mut self.series]
            .into_iter()
            .try_for_each(|table| Ok(table.flush()?))
    }
}
