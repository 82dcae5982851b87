//! `waybill init`: from a description that all sites share, to one site's keys, grants and configuration.
//!
//! A site's secret and root key stay in its directory. What it gives another is a grant: its realm ID and, if the
//! other sends through it, the key of that sender's two vnodes.

pub mod configuration;
pub mod grant;
mod numbers;
mod pins;
mod setup;

use std::path::Path;

use anyhow::{Result, anyhow};
use waybill_network::description::{Description, Numbers};

use self::pins::Pins;
pub use self::setup::Progress;
use self::setup::SiteSetup;

/// Sets up one site in `out`, or else every site in a subdirectory of it. Every check comes before the first write.
///
/// `force` lets it change an identity, and replace an edited configuration.
pub fn init(file: &Path, site: Option<&str>, out: &Path, force: bool) -> Result<Vec<Progress>> {
    let mut description = Description::load(file)?;
    let directories = match site {
        Some(name) => vec![(description.find(name).map_err(|it| anyhow!("{}: {it}", file.display()))?, out.into())],
        None => description.ids().map(|site| (site, out.join(&description[site].name))).collect::<Vec<_>>(),
    };
    let pins = directories.iter().map(|(_, directory)| Pins::load(directory, &description));
    let pins = pins.collect::<Result<Vec<_>, _>>()?;
    description.number_sites(&installed_numbers(&pins))?;
    configuration::check_lengths(&description)?;

    directories.iter().try_for_each(|(site, _)| description[*site].inspection.check_files(&description.source))?;

    let setups =
        directories.into_iter().zip(pins).map(|((site, out), pins)| SiteSetup::new(&description, site, out, pins));
    let mut setups = setups.collect::<Result<Vec<_>>>()?;
    let realms = setups.iter().map(|setup| (setup.site, setup.realm())).collect();
    setups.iter_mut().try_for_each(|setup| setup.check(&realms, force))?;

    setups.iter_mut().take(1).for_each(|first| first.warnings.extend(numbers::record(&description)));
    setups.iter_mut().try_for_each(SiteSetup::write_keys_and_grants)?;
    setups.into_iter().map(|setup| setup.complete(force)).collect()
}

/// The site numbers that are installed. If directories disagree on one, that site's own directory wins.
fn installed_numbers(pins: &[Pins]) -> Numbers {
    let own = pins.iter().filter_map(|pins| pins.numbers.get_key_value(pins.site.as_ref()?));
    pins.iter().flat_map(|pins| &pins.numbers).chain(own).map(|(name, number)| (name.clone(), *number)).collect()
}
