//! Brings connections for the host's own address to a stack behind a TUN.
//!
//! Each packet first passes the host's input chains, as it would on its way to a kernel server, so
//! the operator's bans hold. Only then is it moved to the TUN, unchanged; `rules` has the steps.
//! The same rules bring new connections to a successor that shares its predecessor's address.
//!
//! The rules are in tables that our netlink sockets own, which the kernel deletes when the process
//! ends, however it ends and whatever privileges it has left.

mod addresses;
mod cleanup;
pub(crate) mod firewall;
pub(crate) mod kernel_arm;
mod rules;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use headstart_io::{DeviceSetup, Setup};
use headstart_linux::Interface;
use headstart_linux::netlink::Netlink;
pub use headstart_linux::nftables::Label;
use headstart_linux::nftables::Nftables;
use tracing::{info, warn};

pub use self::addresses::PublishAddr;
use self::cleanup::CleanupProcess;
pub use self::cleanup::reset_clients;
use self::rules::{Muting, Plan};
use crate::split::Split;
use crate::{Journal, Service, Settings, notify};

/// How often to try again when another program changes the firewall at the same moment.
const TRIES: usize = 100;

/// Dropping this ends the published connections.
#[derive(Default)]
pub struct Published {
    // In this order: the cleanup process waits for the tables to go.
    _carry: Option<Nftables>,
    _cleanup: Option<CleanupProcess>,
}

/// The tables that decide whether new connections come to us. A service drops each in its turn,
/// which takes no privileges.
#[derive(Default)]
pub(crate) struct Intake {
    /// While it lasts, none does.
    pub(crate) hold: Option<Nftables>,
    /// Once it has gone, none does.
    pub(crate) claim: Option<Nftables>,
    /// The published addresses, unspecified for all of an IP version.
    pub(crate) public: Vec<SocketAddr>,
    /// While it lasts, the connections that the claim leaves to the kernel are recorded.
    pub(crate) kernel_journal: Option<Arc<Journal>>,
}

/// Opens the service, and brings the host's `addresses` to it once it runs. Connections that the host
/// itself makes to `spared`, the servers behind a proxy, still reach the kernel.
pub fn open(
    mut settings: Settings,
    addresses: &[PublishAddr],
    spared: &[SocketAddr],
) -> Result<(Service, Published)> {
    let is_successor = notify::succeed_predecessor(&mut settings.setup)?;
    let is_private = is_private(addresses, &settings.setup);
    let public = public_addresses(addresses, &mut settings.setup)?;
    let kernel_percent = Split::new(&settings.algorithms)?.kernel_percent();
    if kernel_percent > 0 {
        kernel_arm::check(&public, spared)?;
    }
    if matches!(settings.setup.device, DeviceSetup::Xdp(_))
        && let Ok(Some(chain)) = firewall::input_chain()
    {
        warn!("--xdp takes packets before {chain} sees them; use --publish for its bans to hold");
    }
    let mut service = Service::open(settings)?;
    if public.is_empty() && !is_successor {
        return Ok((service, Published::default()));
    }
    let stack = service.stack();
    let mut plan = Plan::new(public, stack.name(), stack.addresses(), spared)?;
    plan.tun_index = Netlink::open()?.index(stack.name())?;
    plan.shares_addresses = is_successor;
    plan.is_tracking_loose = firewall::is_tracking_loose();
    plan.is_private = is_private;
    plan.kernel_percent = kernel_percent;
    plan.loopbacks = firewall::open_loopbacks().context("cannot inspect loopback")?;
    firewall::check_output(stack.addresses())?;
    let (published, intake) = apply(&mut plan, is_successor).map_err(explain)?;
    for public in &plan.public {
        info!("published {public} on {}", plan.tun);
    }
    service.intake = intake;
    Ok((service, published))
}

/// The rules that [`open`] would add, as text. It changes nothing.
pub fn preview(
    mut settings: Settings,
    addresses: &[PublishAddr],
    spared: &[SocketAddr],
) -> Result<String> {
    let public = public_addresses(addresses, &mut settings.setup)?;
    let DeviceSetup::Tun(tun) = &settings.setup.device else {
        bail!("only a TUN can be published; AF_XDP takes the host's address as it is");
    };
    let (name, stack) = tun.preview(&settings.setup)?;
    let mut plan = Plan::new(public, &name, &stack, spared)?;
    plan.is_private = is_private(addresses, &settings.setup);
    plan.kernel_percent = Split::new(&settings.algorithms)?.kernel_percent();
    plan.loopbacks = firewall::open_loopbacks().context("cannot inspect loopback")?;
    Ok([plan.carry(), plan.claim()].concat().iter().map(ToString::to_string).collect())
}

/// Whether the operator publishes a port, and names no address for the TUN.
fn is_private(addresses: &[PublishAddr], setup: &Setup) -> bool {
    let has_network = matches!(&setup.device, DeviceSetup::Tun(tun) if !tun.host_addr.is_empty());
    !addresses.is_empty() && setup.listen.is_empty() && !has_network
}

fn public_addresses(addresses: &[PublishAddr], setup: &mut Setup) -> Result<Vec<SocketAddr>> {
    if addresses.is_empty() {
        return Ok(Vec::new());
    }
    let host = Interface::all().context("cannot list the host's addresses")?;
    addresses::choose(addresses, &host, setup)
}

fn apply(plan: &mut Plan, is_successor: bool) -> Result<(Published, Intake)> {
    let carry = Nftables::open()?;
    if let Some(unchecked) = firewall::chain_after_ours()? {
        bail!(unchecked);
    }
    add_carry(&carry, plan, is_successor)?;
    // First, since a child has our sockets until its `exec` ends, and would keep the hold in force.
    let cleanup = CleanupProcess::spawn(plan.label()).context("cannot start a process")?;
    let hold = Nftables::open()?;
    hold.add(&plan.hold())?;
    let claim = Nftables::open()?;
    claim.add(&plan.claim())?;
    let public = plan.public.clone();
    Ok((
        Published { _carry: Some(carry), _cleanup: Some(cleanup) },
        Intake { hold: Some(hold), claim: Some(claim), public, kernel_journal: None },
    ))
}

/// Chooses a label that no running server has, and takes it by adding the tables named for it.
fn add_carry(firewall: &Nftables, plan: &mut Plan, is_successor: bool) -> Result<()> {
    for _ in 0..TRIES {
        let seen = firewall.generation()?;
        let running = firewall.owned_tables()?;
        let is_taken = |&&public: &&_| running.iter().any(|table| rules::overlaps(table, public));
        if let Some(public) = plan.public.iter().find(is_taken).filter(|_| !is_successor) {
            bail!("another server has published {public}; stop it, or choose another port");
        }
        plan.choose_label(&running)?;
        match firewall.add_if_unchanged(&plan.carry(), seen) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            // Newer kernels let no rule rewrite a packet inside a user namespace.
            Err(error)
                if error.kind() == io::ErrorKind::PermissionDenied
                    && plan.muting == Muting::Reset
                    && (plan.is_private || !plan.shares_addresses) =>
            {
                plan.shares_addresses = false;
                plan.muting = Muting::OtherHost;
            }
            Err(error) => return Err(error.into()),
        }
    }
    bail!("the firewall keeps changing; try again once it has been loaded")
}

fn explain(error: anyhow::Error) -> anyhow::Error {
    let fix = match error.downcast_ref().map(io::Error::kind) {
        None => return error,
        Some(io::ErrorKind::PermissionDenied) => "run as root, or with CAP_NET_ADMIN",
        Some(_) => {
            "it takes Linux 5.13, with nf_tables, nft_ct and its labels, nft_fib_* and nft_dup_*"
        }
    };
    anyhow!("cannot add the firewall rules: {error:#}; {fix}")
}

/// Tries the rules of `--publish` in the calling thread's namespace, which should be a spare one.
pub(crate) fn try_rules() -> Result<()> {
    let public = SocketAddr::new(IpAddr::from([0; 4]), 80);
    let stack = SocketAddr::new(IpAddr::from([192, 0, 2, 1]), 80);
    let mut plan = Plan::new(vec![public], "lo", &[stack], &[])?;
    let mut add = || {
        let firewall = Nftables::open()?;
        add_carry(&firewall, &mut plan, false)?;
        Ok(firewall.add(&plan.claim())?)
    };
    add().map_err(explain)
}
