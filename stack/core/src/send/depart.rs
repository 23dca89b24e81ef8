//! Chooses what leaves next, or names what stops it, and records what the device took.

use std::ops::Range;
use std::time::Duration;

use headstart_cc::{Event, Limit, Sent, Time};

use super::host::QUEUE_RECHECK;
use super::{Host, RateCap, Sender, pacer};
use crate::Transmit;
use crate::deadline::Deadline;

/// The most segments in a burst, which matters only for a tiny MSS.
const MAX_BURST_SEGMENTS: u64 = 64;

/// Enough SACKs for RACK to mark the probe lost at once.
const SEGMENTS_AFTER_PROBE: u64 = 3;

/// Consecutive offsets that may leave now. The last may be the FIN's.
#[derive(Clone, Debug)]
pub(crate) struct Departure {
    pub range: Range<u64>,
    pub retransmit: bool,
    /// It tells the peer that the window was reduced, and is a single segment.
    pub announces_reduction: bool,
    /// It is a single segment of this size, which is more than the MSS.
    pub mtu_probe: Option<u64>,
}

impl Sender {
    /// What may leave at `now`. If nothing may, the timers are set for when something can.
    pub(crate) fn depart(&mut self, now: Time, host: Host) -> Option<Departure> {
        self.timers.resume = Deadline::NEVER;
        // A receiver is asked after every packet, and has had nothing to send for long.
        if self.flow.limit == Limit::Application && self.is_drained() && !self.timers.probe_wanted {
            self.stop(now, Limit::Application);
            return None;
        }
        self.announce_restart(now);
        match self.choose(now, host) {
            Ok(departure) => Some(departure),
            Err(limit) => {
                self.stop(now, limit);
                None
            }
        }
    }

    /// Records that `departure` left in `packets` packets, with `stamp` as their timestamp.
    pub(crate) fn on_sent(&mut self, now: Time, departure: Departure, packets: u64, stamp: u32) {
        let Departure { range, retransmit, announces_reduction, mtu_probe } = departure;
        let bytes = range.end - range.start;
        let payload = range.end.min(self.queue.end()).saturating_sub(range.start);
        if self.board.is_empty() {
            self.delivery.restart(now);
        }
        let record = self.delivery.stamp(now, self.in_flight() + bytes);
        if retransmit {
            self.fails_mtu_probe(now, &range);
            self.board.resend(range.clone(), record);
            self.recovery.on_repair(range.clone(), stamp);
            self.tally.bytes_retransmitted += payload;
            self.tally.segments_retransmitted += packets;
        } else if let Some(size) = mtu_probe {
            self.board.send(range.end, size, record);
            self.path.on_probe_sent(range.clone());
        } else {
            self.board.send(range.end, self.mss(), record);
            if !payload.is_multiple_of(self.mss()) {
                self.short_end = range.end;
            }
        }
        self.recovery.announce_reduction &= !announces_reduction;
        self.tally.first_sent_at.get_or_insert(now);
        self.tally.bytes_sent += payload;
        self.tally.segments_sent += packets;
        self.last_sent_at = Some(now);
        self.last_burst = bytes as u32;
        self.pacer.sent(now, bytes, self.plan.pacing);
        if let Some(cap) = &mut self.rate_cap {
            cap.sent(now, bytes);
        }
        self.arm_after_send(now, &range, retransmit);

        let mut sent = Sent::default();
        sent.range = range;
        sent.retransmit = retransmit;
        self.flow.sent += bytes;
        self.notify(now, &Event::Sent(sent));
    }

    fn announce_restart(&mut self, now: Time) {
        // An empty flight is idleness only if the window was not what emptied it.
        let waited = matches!(self.flow.limit, Limit::Application | Limit::PeerWindow);
        let can_go_on = self.unsent() > 0 && self.next() < self.send_limit();
        if waited
            && can_go_on
            && self.board.is_empty()
            && let Some(last) = self.last_sent_at.take()
        {
            self.notify(now, &Event::Restart { idle: now - last, timeout: self.rtt.timeout(0) });
        }
    }

    fn choose(&mut self, now: Time, host: Host) -> Result<Departure, Limit> {
        let mss = self.mss();
        let in_flight = self.in_flight();
        let probing = self.timers.probe_wanted;
        let room = match self.plan.cwnd.saturating_sub(in_flight) {
            _ if probing => mss,
            room if in_flight == 0 || self.timers.repair_overdue => room.max(mss),
            room => room,
        };
        if room < mss && self.board.lost() == 0 && self.unsent() > room {
            return Err(Limit::Window);
        }
        let share = self.queue_share(now, host).filter(|_| !probing);
        let burst = share.map_or(u64::MAX, |share| share.bytes);
        let allowance = room.min(burst).min(self.burst_size(host));
        let unanswered =
            (probing && self.recovery.is_repairing()).then(|| self.board.oldest_range());
        let fresh = || self.fresh(allowance);
        let departure = if let Some(oldest) = unanswered.flatten() {
            Ok(Departure::repair(oldest))
        } else if probing {
            // RFC 8985 7.3: new data probes as well as old, and is not wasted.
            fresh().or_else(|limit| self.board.tail().map(Departure::repair).ok_or(limit))
        } else if self.recovery.prefers_new_data() {
            fresh().or_else(|limit| self.repair(allowance).unwrap_or(Err(limit)))
        } else {
            self.repair(allowance).or_else(|| self.mtu_probe(now, room)).unwrap_or_else(fresh)
        };
        let departure =
            departure.map_err(|limit| if room < mss { Limit::Window } else { limit })?;

        let held = self.plan.hold_until.filter(|_| !departure.retransmit && !probing);
        let paced = self.plan.pacing.map(|rate| self.pacer.due(rate));
        let capped = self.rate_cap.as_deref().map(RateCap::due);
        let queued = share.map(|share| share.opens);
        let gates = [
            (capped, Limit::RateCap),
            (paced, Limit::Pacer),
            (held, Limit::Hold),
            (queued, Limit::HostQueue),
        ];
        match gates.into_iter().max_by_key(|(opens, _)| *opens) {
            Some((Some(opens), limit)) if opens > now => {
                let latest = if limit == Limit::HostQueue { now + QUEUE_RECHECK } else { opens };
                self.timers.resume =
                    Deadline::at(host.wake_at(opens.min(latest), || self.gap(limit)));
                Err(limit)
            }
            _ => Ok(departure),
        }
    }

    /// The time between bursts under `limit`, if some lateness does no harm.
    fn gap(&self, limit: Limit) -> Duration {
        match (limit, &self.rate_cap) {
            (Limit::RateCap, Some(cap)) => cap.pacer.gap(),
            (Limit::Pacer, _) => self.pacer.gap(),
            (Limit::HostQueue, _) => QUEUE_RECHECK,
            _ => Duration::ZERO,
        }
    }

    /// Whether it has data that only the path's pace, or a cap, keeps it from sending.
    pub(crate) fn is_backlogged(&self) -> bool {
        !matches!(self.flow.limit, Limit::Application | Limit::PeerWindow)
    }

    /// At least one segment.
    fn burst_size(&self, host: Host) -> u64 {
        let mss = self.mss();
        let quantum = host.max_quantum();
        let paced = self.plan.pacing.map(|it| it.bytes_in(pacer::quantum(self.rtt.min(), quantum)));
        let capped = self.rate_cap.as_ref().map(|cap| cap.rate.bytes_in(quantum));
        let even = paced.unwrap_or(u64::MAX).min(capped.unwrap_or(u64::MAX));
        // A small window still leaves in at least two bursts, unless a cap keeps it from filling.
        let is_capped = self.flow.limit == Limit::RateCap;
        let most = if is_capped { self.plan.cwnd } else { self.plan.cwnd / 2 };
        let cheap = (host.min_burst_segments() * mss).min(most);
        let device = Transmit::MAX_PAYLOAD.min(MAX_BURST_SEGMENTS * mss);
        even.max(cheap).min(device).min(self.plan.max_burst.unwrap_or(u64::MAX)).max(mss)
    }

    /// `None` if nothing is lost.
    fn repair(&self, allowance: u64) -> Option<Result<Departure, Limit>> {
        let limit =
            |start: u64| (start + allowance).min(self.queue.reach(start)).min(self.window_end);
        let range = self.board.next_repair(self.mss(), limit)?;
        Some(if (range.end - range.start).min(self.mss()) > allowance {
            Err(Limit::Window)
        } else if range.end > self.window_end && range.start != self.acknowledged() {
            // When the window has shrunk only the first segment is repeated, as its probe.
            Err(Limit::PeerWindow)
        } else {
            Ok(Departure::repair(range))
        })
    }

    /// `None` unless a probe is due, and enough can follow it to show its loss (RFC 4821 7.4).
    fn mtu_probe(&self, now: Time, room: u64) -> Option<Result<Departure, Limit>> {
        let size = self.path.probe_size(now).filter(|_| self.sack && self.recovery.is_calm())?;
        let start = self.next();
        let usable = self.send_limit().saturating_sub(start);
        let needed = size + SEGMENTS_AFTER_PROBE * self.mss();
        if self.queue.reach(start) < start + size
            || usable.min(self.backlog()).min(self.plan.cwnd) < needed
        {
            return None;
        }
        let probe = Departure { mtu_probe: Some(size), ..Departure::fresh(start..start + size) };
        Some(if room < size { Err(Limit::Window) } else { Ok(probe) })
    }

    fn fresh(&self, allowance: u64) -> Result<Departure, Limit> {
        let start = self.next();
        let mss = self.mss();
        let unsent = self.unsent();
        let usable = self.send_limit().saturating_sub(start);
        let fin_waits = self.queue.is_finished() && start <= self.queue.end();
        if unsent == 0 && !fin_waits {
            return Err(Limit::Application);
        }
        let announces_reduction = self.recovery.announce_reduction && unsent > 0;
        let allowance = if announces_reduction { allowance.min(mss) } else { allowance };
        let gathered = self.queue.reach(start) - start;
        let mut len = gathered.min(usable).min(allowance);
        if len < unsent && len >= mss || len > mss && self.nagle_holds() {
            len -= len % mss;
        } else if len < mss {
            self.allow_short_segment(len, usable, allowance)?;
        }
        let fin = fin_waits && len == unsent && len < usable;
        let range = start..start + len + u64::from(fin);
        Ok(Departure { announces_reduction, ..Departure::fresh(range) })
    }

    /// RFC 9293 3.8.6.2.1, on avoiding the silly window syndrome.
    fn allow_short_segment(&self, len: u64, usable: u64, allowance: u64) -> Result<(), Limit> {
        let is_all = len == self.unsent();
        // A window in bytes would otherwise admit thousands of tiny packets.
        let crowded = self.board.unsacked_segments() > self.plan.cwnd / self.mss() * 2 + 2;
        if usable == 0 {
            Err(Limit::PeerWindow)
        } else if len == allowance && !is_all || crowded && len > 0 {
            Err(Limit::Window)
        } else if len == usable && !is_all {
            let worthwhile = len >= self.max_peer_window / 2 || self.timers.window_overdue;
            if worthwhile { Ok(()) } else { Err(Limit::PeerWindow) }
        } else if self.nagle_holds() {
            Err(Limit::Application)
        } else {
            Ok(())
        }
    }

    /// Minshall's form of Nagle's algorithm: at most one short segment is unacknowledged.
    fn nagle_holds(&self) -> bool {
        !self.no_delay && !self.queue.is_finished() && self.short_end > self.acknowledged()
    }

    fn stop(&mut self, now: Time, limit: Limit) {
        self.pacer.stopped(limit == Limit::Pacer);
        if let Some(cap) = &mut self.rate_cap {
            cap.stopped(limit);
        }
        if matches!(limit, Limit::Application | Limit::RateCap | Limit::HostQueue) {
            self.delivery.mark_app_limited(self.in_flight());
        }
        self.arm_persist(now, limit == Limit::PeerWindow && self.board.is_empty());
        if limit != self.flow.limit {
            self.tally.charge(now, self.flow.limit);
            self.flow.limit = limit;
            let gates = |plan: &headstart_cc::Plan| (plan.cwnd, plan.pacing, plan.hold_until);
            let before = gates(&self.plan);
            self.notify(now, &Event::Limited);
            if gates(&self.plan) != before {
                self.timers.resume = Deadline::at(now);
            }
        }
    }
}

impl Departure {
    fn fresh(range: Range<u64>) -> Self {
        Self { range, retransmit: false, announces_reduction: false, mtu_probe: None }
    }

    fn repair(range: Range<u64>) -> Self {
        Self { retransmit: true, ..Self::fresh(range) }
    }
}
