//! Reads how much waits in each queue discipline. It takes no privilege.

use std::io;

use netlink_packet_core::{NLM_F_DUMP, NlasIterator, parse_string};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcHeader, TcMessage, TcStats};

use super::{Netlink, socket};

const HEADER_LEN: usize = 20;

/// One queue discipline at one moment.
#[derive(Clone, Debug, Default)]
pub struct Qdisc {
    /// The index of its link.
    pub link: u32,
    /// The class that it hangs from, or `None` at the link's root.
    pub parent: Option<u32>,
    /// Its name, such as `bfifo`.
    pub kind: String,
    /// The bytes that have left it.
    pub departed: u64,
    /// The bytes in it.
    pub backlog: u64,
    /// The packets in it.
    pub packets: u32,
    /// The packets that it has dropped. The count wraps.
    pub drops: u32,
}

impl Qdisc {
    /// Whether it is a plain queue, in which all wait behind all and nothing bounds the wait.
    pub fn is_fifo(&self) -> bool {
        matches!(&*self.kind, "pfifo" | "bfifo" | "pfifo_fast" | "pfifo_head_drop")
    }

    /// Leaves the options unread: they differ with the kind, and any one unknown would fail a dump.
    fn read(payload: &[u8]) -> Option<Self> {
        let header = TcHeader::parse(payload).ok()?;
        let parent = (header.parent != TcHandle::ROOT).then(|| header.parent.into());
        let mut qdisc = Self { link: header.index.cast_unsigned(), parent, ..Self::default() };
        for attribute in NlasIterator::new(payload.get(HEADER_LEN..)?).map_while(Result::ok) {
            match attribute.kind() {
                libc::TCA_KIND => qdisc.kind = parse_string(attribute.value()).ok()?,
                libc::TCA_STATS => {
                    let stats = TcStats::parse(attribute.value()).ok()?;
                    qdisc.departed = stats.bytes;
                    qdisc.backlog = stats.backlog.into();
                    qdisc.packets = stats.qlen;
                    qdisc.drops = stats.drops;
                }
                _ => {}
            }
        }
        Some(qdisc)
    }
}

impl Netlink {
    /// Those of every link, with the FIFOs that `tbf` and `htb` make for themselves.
    pub fn qdiscs(&mut self) -> io::Result<Vec<Qdisc>> {
        let mut query = TcMessage::default();
        query.attributes.push(TcAttribute::DumpInvisible(true));
        let payload = socket::encode(&query);
        let request = socket::Message { kind: libc::RTM_GETQDISC, flags: NLM_F_DUMP, payload };
        let replies = self.0.request(request)?;
        Ok(replies.iter().filter_map(|reply| Qdisc::read(&reply.payload)).collect())
    }
}
