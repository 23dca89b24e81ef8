//! Adds tables to the firewall, and reads what others have added.
//!
//! Speaking to the kernel directly needs neither `nft` nor `iptables`, and lets a socket own a
//! table: nobody else can change it, and the kernel deletes it when the socket closes.

mod rule;

use std::ffi::CStr;
use std::{fmt, io};

use netlink_bindings::nftables::{
    Nfgenmsg, OpGetchainDump, OpGetgenDo, OpGettableDump, Request, TableFlags, VerdictCode,
};
use netlink_bindings::traits::{NetlinkRequest, Pusher};

pub use self::rule::{Label, Rule};
use crate::netlink::socket::{Message, Socket};

/// The packets that a table sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    /// IPv4.
    Ip = libc::NFPROTO_IPV4 as isize,
    /// IPv6.
    Ip6 = libc::NFPROTO_IPV6 as isize,
    /// Both.
    Inet = libc::NFPROTO_INET as isize,
}

impl Family {
    /// That of one address.
    pub fn of(ip: std::net::IpAddr) -> Self {
        if ip.is_ipv6() { Self::Ip6 } else { Self::Ip }
    }

    fn header(self) -> Nfgenmsg {
        Nfgenmsg { nfgen_family: self as u8, ..Nfgenmsg::new() }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// Where a chain sees packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// As they arrive.
    Prerouting = libc::NF_INET_PRE_ROUTING as isize,
    /// On their way to the host's own sockets.
    Input = libc::NF_INET_LOCAL_IN as isize,
    /// On their way through the host.
    Forward = libc::NF_INET_FORWARD as isize,
    /// As the host sends them. A chain of ours that changes the mark has them routed again.
    Output = libc::NF_INET_LOCAL_OUT as isize,
    /// As they leave.
    Postrouting = libc::NF_INET_POST_ROUTING as isize,
}

impl Hook {
    const ALL: [Self; 5] =
        [Self::Prerouting, Self::Input, Self::Forward, Self::Output, Self::Postrouting];

    fn chain_type(self) -> &'static str {
        if self == Self::Output { "route" } else { "filter" }
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A base chain that accepts by default, named for its hook and its place in the table.
#[derive(Clone, Debug)]
pub struct Chain {
    /// Where it sees packets.
    pub hook: Hook,
    /// Lower ones see them first.
    pub priority: i32,
    /// In order.
    pub rules: Vec<Rule>,
}

/// A table that ends with the socket that adds it.
#[derive(Clone, Debug)]
pub struct Table {
    /// The packets that it sees.
    pub family: Family,
    /// It must be new.
    pub name: String,
    /// Its chains.
    pub chains: Vec<Chain>,
}

impl Table {
    fn messages(&self) -> Vec<Message> {
        let header = self.family.header();
        let name = self.name.as_bytes();
        let mut table = Request::new().set_create().set_excl().op_newtable_do(&header);
        table.encode().push_name_bytes(name).push_flags(TableFlags::Owner as u32);
        let mut messages = vec![Message::of(&table)];
        for (place, Chain { hook, priority, rules }) in self.chains.iter().enumerate() {
            let chain_name = format!("{hook}_{place}");
            let mut chain = Request::new().set_create().op_newchain_do(&header);
            chain
                .encode()
                .push_table_bytes(name)
                .push_name_bytes(chain_name.as_bytes())
                .push_type_bytes(hook.chain_type().as_bytes())
                .nested_hook()
                .push_num(*hook as u32)
                .push_priority(*priority);
            messages.push(Message::of(&chain));
            for rule in rules {
                let mut request = Request::new().set_create().set_append().op_newrule_do(&header);
                request
                    .encode()
                    .push_table_bytes(name)
                    .push_chain_bytes(chain_name.as_bytes())
                    .nested_expressions()
                    .as_vec_mut()
                    .extend(rule.expressions());
                messages.push(Message::of(&request));
            }
        }
        messages
    }
}

/// As input for `nft`.
impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "table {} {} {{\n\tflags owner", self.family, self.name)?;
        for (place, Chain { hook, priority, rules }) in self.chains.iter().enumerate() {
            let kind = hook.chain_type();
            writeln!(out, "\tchain {hook}_{place} {{")?;
            writeln!(out, "\t\ttype {kind} hook {hook} priority {priority}; policy accept;")?;
            rules.iter().try_for_each(|rule| writeln!(out, "\t\t{rule}"))?;
            writeln!(out, "\t}}")?;
        }
        writeln!(out, "}}")
    }
}

/// A base chain for IP that somebody has made.
#[derive(Debug)]
pub struct ExistingChain {
    /// The name of its table.
    pub table: String,
    /// Its own.
    pub name: String,
    /// Where it sees packets.
    pub hook: Hook,
    /// Lower ones see them first.
    pub priority: i32,
    /// It drops the packets that none of its rules accepts.
    pub drops: bool,
}

/// Counts the changes to a namespace's firewall.
#[derive(Clone, Copy, Debug)]
pub struct Generation(u32);

/// A handle on the firewall of the namespace that opened it. Dropping it deletes the tables that it
/// added, which takes no privileges.
#[derive(Debug)]
pub struct Nftables(Socket);

impl Nftables {
    /// Opens the calling thread's namespace.
    pub fn open() -> io::Result<Self> {
        Socket::open(Some(rustix::net::netlink::NETFILTER)).map(Self)
    }

    /// Adds all of `tables`, or none.
    pub fn add(&self, tables: &[Table]) -> io::Result<()> {
        // The kernel takes 0 for any.
        self.commit(tables, Generation(0))
    }

    /// Like [`Self::add`], but returns `false` if the firewall has changed since `seen`.
    pub fn add_if_unchanged(&self, tables: &[Table], seen: Generation) -> io::Result<bool> {
        match self.commit(tables, seen) {
            Err(error) if error.raw_os_error() == Some(libc::ERESTART) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    fn commit(&self, tables: &[Table], seen: Generation) -> io::Result<()> {
        let mut header = Nfgenmsg::new();
        header.set_res_id(libc::NFNL_SUBSYS_NFTABLES as u16);
        let mut begin = Request::new().op_batch_begin_do(&header);
        begin.encode().push_genid(seen.0);
        let mut batch = vec![Message::of(&begin)];
        batch.extend(tables.iter().flat_map(Table::messages));
        batch.push(Message::of(&Request::new().op_batch_end_do(&header)));
        self.0.transact(batch)
    }

    /// The firewall's present generation.
    pub fn generation(&self) -> io::Result<Generation> {
        let replies = self.0.ask(&Request::new().op_getgen_do(&Nfgenmsg::new()))?;
        let id = replies.iter().find_map(|reply| OpGetgenDo::decode_reply(reply).1.get_id().ok());
        id.map(Generation).ok_or(io::ErrorKind::InvalidData.into())
    }

    /// The names of the tables that a running process owns.
    pub fn owned_tables(&self) -> io::Result<Vec<String>> {
        let replies = self.0.ask(&Request::new().op_gettable_dump(&Nfgenmsg::new()))?;
        let name = |reply: &Vec<u8>| {
            let (_, table) = OpGettableDump::decode_reply(reply);
            let is_owned = table.get_flags().ok()? & TableFlags::Owner as u32 != 0;
            table.get_name().ok().filter(|_| is_owned).map(text)
        };
        Ok(replies.iter().filter_map(name).collect())
    }

    /// The base chains for IP of every table.
    pub fn chains(&self) -> io::Result<Vec<ExistingChain>> {
        let replies = self.0.ask(&Request::new().op_getchain_dump(&Nfgenmsg::new()))?;
        let chain = |reply: &Vec<u8>| {
            let (header, chain) = OpGetchainDump::decode_reply(reply);
            let families = [Family::Ip, Family::Ip6, Family::Inet];
            families.iter().find(|&&family| family as u8 == header.nfgen_family)?;
            let place = chain.get_hook().ok()?;
            let number = place.get_num().ok()?;
            Some(ExistingChain {
                table: text(chain.get_table().ok()?),
                name: text(chain.get_name().ok()?),
                hook: Hook::ALL.into_iter().find(|&hook| hook as u32 == number)?,
                priority: place.get_priority().ok()?,
                drops: chain.get_policy().ok()? == VerdictCode::Drop as u32,
            })
        };
        Ok(replies.iter().filter_map(chain).collect())
    }
}

fn text(name: &CStr) -> String {
    name.to_string_lossy().into_owned()
}
