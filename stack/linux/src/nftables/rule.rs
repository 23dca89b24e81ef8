//! A firewall rule, built at once as the kernel's expressions and as the words of `nft`.

use std::fmt;
use std::net::IpAddr;
use std::num::ParseIntError;
use std::str::FromStr;

use ipnet::IpNet;
use netlink_bindings::conntrack::NfCtStatus;
use netlink_bindings::nftables::{
    CmpOps, CtKeys, FibFlags, MetaKeys, NumgenTypes, PayloadBase, PushExprAttrs, PushExprListAttrs,
    Registers, VerdictCode,
};
use netlink_bindings::traits::Pusher;
use netlink_packet_core::NLA_F_NESTED;

use super::Family;
use crate::netlink::attribute;

/// The register for whatever is being compared or set, and one more.
const FIRST: u32 = Registers::Reg1 as u32;
const SECOND: u32 = Registers::Reg2 as u32;

/// A field of a header.
#[derive(Clone, Copy)]
struct Field {
    header: PayloadBase,
    offset: u32,
    length: u32,
}

impl Field {
    const TCP_SOURCE: Self = Self::tcp(0, 2);
    const TCP_DESTINATION: Self = Self::tcp(2, 2);
    const TCP_FLAGS: Self = Self::tcp(13, 1);

    const fn tcp(offset: u32, length: u32) -> Self {
        Self { header: PayloadBase::TransportHeader, offset, length }
    }

    fn source(like: IpAddr) -> Self {
        let (offset, length) = if like.is_ipv6() { (8, 16) } else { (12, 4) };
        Self { header: PayloadBase::NetworkHeader, offset, length }
    }

    fn destination(like: IpAddr) -> Self {
        let source = Self::source(like);
        Self { offset: source.offset + source.length, ..source }
    }
}

const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

// What the bindings lack, from nf_conntrack_common.h and nf_tables.h. Their `FibResult` is one off.
const CT_STATE_INVALID: u32 = 1 << 0;
const CT_STATE_NEW: u32 = 1 << 3;
const NFT_FIB_RESULT_ADDRTYPE: u32 = 3;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_DUP_SREG_ADDR: u16 = 1;
const NFTA_DUP_SREG_DEV: u16 = 2;

/// One of the 128 bits that connection tracking keeps for each connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label(pub u8);

impl Label {
    pub(crate) fn bits(self) -> u128 {
        1u128.checked_shl(self.0.into()).unwrap_or(0)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl FromStr for Label {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

/// Conditions and then actions, in the order of the calls. Addresses must be of the table's family.
#[derive(Clone, Debug, Default)]
pub struct Rule {
    words: Vec<String>,
    expressions: Vec<u8>,
}

/// Conditions.
impl Rule {
    /// The destination is within `network`.
    pub fn to(self, network: IpNet) -> Self {
        let field = Field::destination(network.addr());
        self.address(field, CmpOps::Eq, network, "daddr")
    }

    /// The destination is outside `network`.
    pub fn not_to(self, network: IpNet) -> Self {
        let field = Field::destination(network.addr());
        self.address(field, CmpOps::Neq, network, "daddr !=")
    }

    /// The source is outside `network`.
    pub fn not_from(self, network: IpNet) -> Self {
        self.address(Field::source(network.addr()), CmpOps::Neq, network, "saddr !=")
    }

    /// The destination is an address of the host.
    pub fn to_host(mut self) -> Self {
        let lookup = self.next().nested_data_fib().push_dreg(FIRST);
        lookup.push_result(NFT_FIB_RESULT_ADDRTYPE).push_flags(FibFlags::Daddr as u32);
        let local = u32::from(libc::RTN_LOCAL).to_ne_bytes();
        self.compare(CmpOps::Eq, &local).say("fib daddr type local")
    }

    /// It is TCP, for `port`.
    pub fn to_tcp_port(self, port: u16) -> Self {
        self.port(Field::TCP_DESTINATION, port, "dport")
    }

    /// It is TCP, from `port`.
    pub fn sent_by_tcp_port(self, port: u16) -> Self {
        self.port(Field::TCP_SOURCE, port, "sport")
    }

    /// It is a SYN without an ACK. It must be known to be TCP.
    pub fn is_syn(self) -> Self {
        self.load(Field::TCP_FLAGS)
            .mask(&[SYN | ACK])
            .compare(CmpOps::Eq, &[SYN])
            .say("tcp flags syn / syn,ack")
    }

    /// It came in by `link`.
    pub fn arrives_by(self, link: &str) -> Self {
        self.link(MetaKeys::Iifname, CmpOps::Eq, link, "iifname")
    }

    /// It did not.
    pub fn not_arrives_by(self, link: &str) -> Self {
        self.link(MetaKeys::Iifname, CmpOps::Neq, link, "iifname !=")
    }

    /// It is routed to `link`.
    pub fn leaves_by(self, link: &str) -> Self {
        self.link(MetaKeys::Oifname, CmpOps::Eq, link, "oifname")
    }

    /// It is routed to another link than `link`.
    pub fn not_leaves_by(self, link: &str) -> Self {
        self.link(MetaKeys::Oifname, CmpOps::Neq, link, "oifname !=")
    }

    /// Its mark is `mark`.
    pub fn has_mark(self, mark: u32) -> Self {
        let rule = self.meta(MetaKeys::Mark).compare(CmpOps::Eq, &mark.to_ne_bytes());
        rule.say(format!("meta mark {mark:#x}"))
    }

    /// Its priority, which chooses a class of a qdisc, is `priority`.
    pub fn has_priority(self, priority: u32) -> Self {
        let rule = self.meta(MetaKeys::Priority).compare(CmpOps::Eq, &priority.to_ne_bytes());
        rule.say(format!("meta priority {}", class(priority)))
    }

    /// It is the host's own output, having come in by no link.
    pub fn is_local(self) -> Self {
        self.meta(MetaKeys::Iif).compare(CmpOps::Eq, &[0; 4]).say("iif 0")
    }

    /// Its connection has had no reply yet.
    pub fn is_new(self) -> Self {
        self.tracked(CtKeys::State, &CT_STATE_NEW.to_ne_bytes(), true).say("ct state new")
    }

    /// Connection tracking finds no place for it.
    pub fn is_invalid(self) -> Self {
        self.tracked(CtKeys::State, &CT_STATE_INVALID.to_ne_bytes(), true).say("ct state invalid")
    }

    /// Its connection is forgotten unless the packet passes all chains.
    pub fn is_unconfirmed(self) -> Self {
        let confirmed = (NfCtStatus::Confirmed as u32).to_ne_bytes();
        self.tracked(CtKeys::Status, &confirmed, false).say("ct status ! confirmed")
    }

    /// No NAT rule has changed its destination.
    pub fn is_untranslated(self) -> Self {
        let translated = (NfCtStatus::DstNat as u32).to_ne_bytes();
        self.tracked(CtKeys::Status, &translated, false).say("ct status ! dnat")
    }

    /// Its connection has `label`.
    pub fn has_label(self, label: Label) -> Self {
        let rule = self.tracked(CtKeys::Labels, &label.bits().to_ne_bytes(), true);
        rule.say(format!("ct label {label}"))
    }

    /// It is tracked, and its connection lacks `label`.
    pub fn lacks_label(self, label: Label) -> Self {
        let rule = self.tracked(CtKeys::Labels, &label.bits().to_ne_bytes(), false);
        rule.say(format!("ct label ! {label}"))
    }

    /// A random draw succeeds, with this chance.
    pub fn by_chance(mut self, percent: u8) -> Self {
        // The bindings write this one register in the host's byte order, unlike the kernel.
        let draw = self.next().nested_data_numgen().push_dreg(FIRST.to_be());
        draw.push_modulus(100).push_type(NumgenTypes::Random as u32);
        // The kernel compares bytes, which orders numbers below 256 in either byte order.
        self.compare(CmpOps::Lt, &u32::from(percent).to_ne_bytes())
            .say(format!("numgen random mod 100 < {percent}"))
    }
}

/// Actions.
impl Rule {
    /// Adds `label` to the connection.
    pub fn add_label(self, label: Label) -> Self {
        let mut rule = self.put(FIRST, &label.bits().to_ne_bytes());
        rule.next().nested_data_ct().push_key(CtKeys::Labels as u32).push_sreg(FIRST);
        rule.say(format!("ct label set {label}"))
    }

    /// Sets the packet's mark.
    pub fn set_mark(self, mark: u32) -> Self {
        self.set_meta(MetaKeys::Mark, &mark.to_ne_bytes()).say(format!("meta mark set {mark:#x}"))
    }

    /// Sets the packet's priority.
    pub fn set_priority(self, priority: u32) -> Self {
        let rule = self.set_meta(MetaKeys::Priority, &priority.to_ne_bytes());
        rule.say(format!("meta priority set {}", class(priority)))
    }

    /// Has the packet count as meant for another machine, which TCP ignores. Only in prerouting.
    pub fn set_other_host(self) -> Self {
        self.set_meta(MetaKeys::Pkttype, &[libc::PACKET_OTHERHOST]).say("meta pkttype set other")
    }

    /// Turns a TCP segment into a bare reset, with a checksum that may no longer hold. To update that
    /// takes writing the data offset too, which newer kernels silently refuse.
    pub fn set_reset(self) -> Self {
        let field = Field::TCP_FLAGS;
        let mut rule = self.tcp().put(FIRST, &[RST]);
        let write = rule.next().nested_data_payload().push_sreg(FIRST);
        write.push_base(field.header as u32).push_offset(field.offset).push_len(field.length);
        rule.say(format!("meta l4proto tcp @th,{},8 set {RST:#x}", 8 * field.offset))
    }

    /// Sends an untracked copy, as the host's own output, to `gateway` on the link with this name
    /// and index.
    pub fn copy_to(self, gateway: IpAddr, link: &str, index: u32) -> Self {
        let mut rule = self.put(FIRST, &octets(gateway)).put(SECOND, &index.to_ne_bytes());
        let registers = [
            attribute(NFTA_DUP_SREG_ADDR, &FIRST.to_be_bytes()),
            attribute(NFTA_DUP_SREG_DEV, &SECOND.to_be_bytes()),
        ];
        let data = attribute(NFTA_EXPR_DATA | NLA_F_NESTED, &registers.concat());
        let mut expression = rule.next().push_name(c"dup");
        netlink_bindings::utils::align(expression.as_vec_mut());
        expression.as_vec_mut().extend(data);
        drop(expression);
        rule.say(format!("dup to {gateway} device {link:?}"))
    }

    /// Ends this chain; later ones still see the packet.
    pub fn accept(self) -> Self {
        self.verdict(VerdictCode::Accept).say("accept")
    }

    /// Drops the packet.
    pub fn discard(self) -> Self {
        self.verdict(VerdictCode::Drop).say("drop")
    }
}

/// The kernel's expressions.
impl Rule {
    pub(super) fn expressions(&self) -> &[u8] {
        &self.expressions
    }

    fn next(&mut self) -> PushExprAttrs<PushExprListAttrs<&mut Vec<u8>>> {
        PushExprListAttrs::new(&mut self.expressions).nested_elem()
    }

    fn address(self, field: Field, operator: CmpOps, network: IpNet, words: &str) -> Self {
        let family = Family::of(network.addr());
        let rule = self.load(field);
        let rule = match network.prefix_len() < network.max_prefix_len() {
            true => rule.mask(&octets(network.netmask())),
            false => rule,
        };
        rule.compare(operator, &octets(network.network()))
            .say(format!("{family} {words} {network}"))
    }

    fn tcp(self) -> Self {
        self.meta(MetaKeys::L4Proto).compare(CmpOps::Eq, &[libc::IPPROTO_TCP as u8])
    }

    fn port(self, field: Field, port: u16, word: &str) -> Self {
        let rule = self.tcp().load(field).compare(CmpOps::Eq, &port.to_be_bytes());
        rule.say(format!("tcp {word} {port}"))
    }

    fn link(self, key: MetaKeys, operator: CmpOps, link: &str, words: &str) -> Self {
        let mut name = link.as_bytes().to_vec();
        name.resize(libc::IFNAMSIZ, 0);
        self.meta(key).compare(operator, &name).say(format!("{words} {link:?}"))
    }

    /// Tests whether any of `bits` is set.
    fn tracked(mut self, key: CtKeys, bits: &[u8], is_set: bool) -> Self {
        self.next().nested_data_ct().push_key(key as u32).push_dreg(FIRST);
        let operator = if is_set { CmpOps::Neq } else { CmpOps::Eq };
        self.mask(bits).compare(operator, &vec![0; bits.len()])
    }

    fn meta(mut self, key: MetaKeys) -> Self {
        self.next().nested_data_meta().push_key(key as u32).push_dreg(FIRST);
        self
    }

    fn set_meta(self, key: MetaKeys, value: &[u8]) -> Self {
        let mut rule = self.put(FIRST, value);
        rule.next().nested_data_meta().push_key(key as u32).push_sreg(FIRST);
        rule
    }

    fn load(mut self, field: Field) -> Self {
        let load = self.next().nested_data_payload().push_dreg(FIRST);
        load.push_base(field.header as u32).push_offset(field.offset).push_len(field.length);
        self
    }

    fn mask(mut self, mask: &[u8]) -> Self {
        let bitwise = self.next().nested_data_bitwise().push_sreg(FIRST).push_dreg(FIRST);
        let masked = bitwise.push_len(mask.len() as u32).nested_mask().push_value(mask);
        masked.end_nested().nested_xor().push_value(&vec![0; mask.len()]);
        self
    }

    fn compare(mut self, operator: CmpOps, value: &[u8]) -> Self {
        let comparison = self.next().nested_data_cmp().push_sreg(FIRST);
        comparison.push_op(operator as u32).nested_data().push_value(value);
        self
    }

    fn put(mut self, register: u32, value: &[u8]) -> Self {
        self.next().nested_data_immediate().push_dreg(register).nested_data().push_value(value);
        self
    }

    fn verdict(mut self, code: VerdictCode) -> Self {
        let verdict = self.next().nested_data_immediate().push_dreg(Registers::RegVerdict as u32);
        verdict.nested_data().nested_verdict().push_code(code as u32);
        self
    }

    fn say(mut self, words: impl Into<String>) -> Self {
        self.words.push(words.into());
        self
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.words.join(" "))
    }
}

/// A priority as `tc` and `nft` write it.
fn class(priority: u32) -> String {
    format!("{:x}:{:x}", priority >> 16, priority & 0xffff)
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}
