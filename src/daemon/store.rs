//! The one store that the control planes and the groups use. It stays open, as it was first configured, until the daemon stops.

use anyhow::Result;

use crate::config::router::RouterConfig;
use crate::config::store::StoreConfig;
use crate::control::store::Store;

#[derive(Clone)]
pub struct OpenStore {
    pub store: Store,
    pub config: StoreConfig,
}

impl OpenStore {
    /// `open` is the one that the daemon has already.
    pub fn under(config: &mut RouterConfig, open: Option<&Self>) -> Result<Option<Self>> {
        match (open, &config.store) {
            (Some(open), wanted) => {
                let is_another = wanted.as_ref().is_some_and(|wanted| *wanted != open.config);
                config.warnings.extend(is_another.then(|| "the store stays as it is until a restart".into()));
                Ok(Some(open.clone()))
            }
            (None, Some(wanted)) => {
                Ok(Some(Self { store: Store::open(wanted, config.realm.id())?, config: wanted.clone() }))
            }
            (None, None) => Ok(None),
        }
    }
}
