//! The config file of `headstart run`: reads it, and checks all that needs no privileges.

mod flag_keys;
mod listeners;
mod sites;
#[cfg(test)]
mod tests;

use std::path::Path;

use headstart_input::fields::{Fields, Result, refuse};
use headstart_input::text_file;
use headstart_io::DeviceSetup;
use headstart_service::Settings;

use self::flag_keys::FlagKeys;
pub(crate) use self::listeners::Listeners;
pub(crate) use self::sites::Sites;
use crate::flags::ServiceFlags;

const VERSION: u32 = 1;
const MAX_SIZE: u64 = 1 << 20;
/// The place of a fault that no one line has.
const NOWHERE: std::ops::Range<usize> = usize::MAX..usize::MAX;

pub(crate) struct Config {
    pub(crate) settings: Settings,
    pub(crate) listeners: Listeners,
    pub(crate) sites: Sites,
    /// All that a running process cannot change, in a form to compare.
    pub(crate) fixed: Vec<String>,
}

impl Config {
    /// Opens each folder and certificate that it names, and looks up each server.
    pub(crate) fn load(file: &Path) -> anyhow::Result<Self> {
        let text = text_file::read(file, "config file", MAX_SIZE)?;
        let folder = file.parent().unwrap_or(file);
        Self::parse(&text, folder).map_err(|refusal| refusal.in_file(file, &text))
    }

    /// Relative paths start from `folder`.
    fn parse(text: &str, folder: &Path) -> Result<Self> {
        let mut top = Fields::parse(text)?;
        let wanted = format!("{VERSION}; a higher one needs a newer headstart");
        if top.checked("version", &wanted, |version: &u32| *version == VERSION)?.is_none() {
            return refuse(0..0, format_args!("begin the file with version = {VERSION}"));
        }
        if let Some(key) = top.table.keys().find(|key| listeners::is_key(key.get_ref())) {
            return refuse(key.span(), format_args!("put {} under [[listener]]", key.get_ref()));
        }
        let listeners = top.tables("listener")?;
        let sites = top.tables("site")?;
        let acme = top.table("acme")?;
        let keys = FlagKeys::<ServiceFlags>::take(&mut top, folder)?;
        top.finish()?;

        let mut settings = keys.parse(|flags| {
            let settings = flags.settings()?;
            settings.check().map(|()| settings)
        })?;
        let is_xdp = matches!(settings.setup.device, DeviceSetup::Xdp(_));
        let listeners = Listeners::read(listeners, is_xdp)?;
        settings.setup.listen.clone_from(&listeners.listen);
        let sites = Sites::read(sites, acme, &listeners, folder)?;
        let fixed = keys.words().into_iter().chain(listeners.fixed()).collect();
        Ok(Self { settings, listeners, sites, fixed })
    }
}

/// What `headstart check` says of a file that holds `text`.
#[cfg(fuzzing)]
pub fn check_config(text: &str, folder: &Path) -> anyhow::Result<()> {
    Config::parse(text, folder).map(drop).map_err(|refusal| refusal.in_file(folder, text))
}
