//! The `[store]` table: where a realm keeps what must outlive the daemon.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};
use waybill_crypto::SharedSecret;
use waybill_settings::error::FileError;
use waybill_settings::keys::{self, KeyFiles};
use waybill_settings::source::{Fault, List, Source, Text};
use waybill_settings::{read, values};
use waybill_wire::path::RealmId;
use zeroize::Zeroizing;

const MAX_ENDPOINTS: usize = 16;
const MAX_PEM_LEN: usize = 1 << 20;
const PEM_ORIGIN: &str = "whoever runs etcd issues this one";

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub struct StoreTable {
    pub path: Option<Text>,
    realm: Option<Text>,
    etcd: Option<List>,
    ca: Option<Text>,
    certificate: Option<Text>,
    key: Option<Text>,
    secret: Option<Text>,
}

impl StoreTable {
    /// Whether it has nothing that a router with only a local store would ignore.
    pub const fn has_only_path(&self) -> bool {
        matches!(self, Self { realm: None, etcd: None, ca: None, certificate: None, key: None, secret: None, .. })
    }
}

#[derive(Clone, PartialEq)]
pub struct StoreConfig {
    pub path: PathBuf,
    /// The ID that the store was made under, if the realm has had another since.
    pub realm: Option<RealmId>,
    pub etcd: Option<EtcdConfig>,
}

#[derive(Clone, PartialEq)]
pub struct EtcdConfig {
    pub endpoints: Vec<EtcdEndpoint>,
    pub secret: SharedSecret,
    private_files: Vec<PathBuf>,
}

/// One member of an etcd cluster.
#[derive(Clone, PartialEq)]
pub struct EtcdEndpoint {
    /// A host with a port.
    pub authority: String,
    /// With the name that the member's certificate must have.
    pub tls: Option<(Tls, ServerName<'static>)>,
}

#[derive(Clone)]
pub struct Tls {
    pub client: Arc<ClientConfig>,
    /// The authorities and the client's chain. The key need not be compared, since it matches the chain.
    certificates: [Vec<CertificateDer<'static>>; 2],
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates
    }
}

impl fmt::Display for EtcdEndpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.authority)
    }
}

impl StoreConfig {
    pub fn check(source: &Source, table: &StoreTable, path: PathBuf) -> Result<Self, FileError> {
        let realm = source.optional(&table.realm, |id| values::realm_id(id))?;
        let Some(urls) = &table.etcd else {
            let fault = Fault::new("this is only used with etcd", "list its members in `etcd`, or remove this key");
            let stray = [&table.ca, &table.certificate, &table.key, &table.secret].into_iter().flatten().next();
            return stray.map_or(Ok(Self { path, realm, etcd: None }), |stray| Err(source.error(stray, fault)));
        };
        Ok(Self { path, realm, etcd: Some(EtcdConfig::check(source, table, urls)?) })
    }

    /// One for each key file that is not private.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.etcd.iter().flat_map(|etcd| &etcd.private_files).filter_map(|path| keys::exposure(path))
    }
}

impl EtcdConfig {
    fn check(source: &Source, table: &StoreTable, urls: &List) -> Result<Self, FileError> {
        let refuse = |problem, mend| source.error(urls, Fault::new(problem, mend));
        if urls.get_ref().is_empty() {
            return Err(refuse("this lists no member of etcd", "list them, or remove `etcd` for the embedded store"));
        }
        source.limit("members of etcd", urls.get_ref(), MAX_ENDPOINTS)?;
        let tls = Tls::check(source, table)?;
        let endpoints = source.check_all(urls.get_ref(), |url| EtcdEndpoint::parse(url, tls.as_ref()))?;
        if let Some(ca) = table.ca.as_ref().filter(|_| endpoints.iter().all(|it| it.tls.is_none())) {
            return Err(source.error(ca, Fault::new("no member is reached with TLS", "write https:// in `etcd`")));
        }
        let mend = "make a file with `waybill rule keygen NAME`, copy it to each machine, and name it in `secret`";
        let name = table.secret.as_ref().ok_or_else(|| refuse("etcd needs a secret to seal values with", mend))?;
        let secret = KeyFiles { source, warnings: Vec::new() }.shared_secret(name)?;
        let private_files = table.key.iter().chain([name]).map(|name| source.resolve(name.get_ref())).collect();
        Ok(Self { endpoints, secret, private_files })
    }
}

impl EtcdEndpoint {
    fn parse(url: &str, tls: Option<&Tls>) -> Result<Self, Fault> {
        let malformed =
            || Fault::new(format!("{url:?} is not a member's URL"), r#"write it as in "https://etcd1.example:2379""#);
        let (scheme, rest) = url.trim().split_once("://").ok_or_else(malformed)?;
        let authority = values::host_and_port(rest.trim_end_matches('/')).map_err(|_| malformed())?;
        let host = authority.rsplit_once(':').ok_or_else(malformed)?.0.trim_matches(['[', ']']);
        let tls = match scheme {
            "https" => {
                let no_ca = || Fault::new("TLS needs the authority that signed etcd's certificates", "name it in `ca`");
                Some((tls.ok_or_else(no_ca)?.clone(), ServerName::try_from(host.to_owned()).map_err(|_| malformed())?))
            }
            "http" if host.parse().is_ok_and(|address: IpAddr| address.is_loopback()) => None,
            "http" => {
                let problem = format!("{url:?} has no TLS, and is not a loopback address");
                return Err(Fault::new(problem, "use https://, or an address such as 127.0.0.1"));
            }
            _ => return Err(malformed()),
        };
        Ok(Self { authority, tls })
    }
}

impl Tls {
    fn check(source: &Source, table: &StoreTable) -> Result<Option<Self>, FileError> {
        let identity = match (&table.certificate, &table.key) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            (Some(half), None) | (None, Some(half)) => {
                return Err(source.error(half, Fault::new("`certificate` and `key` go together", "give both")));
            }
        };
        let Some(ca) = &table.ca else {
            let fault = Fault::new("a certificate is only used with TLS", "name etcd's authority in `ca`");
            return identity.map_or(Ok(None), |(certificate, _)| Err(source.error(certificate, fault)));
        };
        let (authorities, mut roots) = (certificates(source, ca)?, RootCertStore::empty());
        let unusable =
            |error| source.error(ca, Fault::new(format!("this is no authority: {error}"), "name etcd's CA file"));
        authorities.iter().try_for_each(|authority| roots.add(authority.clone())).map_err(unusable)?;
        #[expect(deprecated, reason = "it lacks post-quantum key exchange, but values are sealed inside TLS anyway")]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .expect("ring has a suite for each version")
            .with_root_certificates(roots);
        let identity = identity.map(|(certificate, key)| certified_key(source, certificate, key)).transpose()?;
        let chain = identity.as_ref().map(|identity| identity.cert.clone()).unwrap_or_default();
        let mut client = match identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        };
        client.alpn_protocols = vec![b"h2".into()];
        Ok(Some(Self { client: Arc::new(client), certificates: [authorities, chain] }))
    }
}

fn pem_file(source: &Source, name: &Text) -> Result<PathBuf, FileError> {
    // Otherwise the message for a missing file would quote a key.
    if name.get_ref().contains("-----BEGIN") {
        return Err(source.error(name, Fault::new("a file's name belongs here", "put this in a file, and name that")));
    }
    source.existing(name, PEM_ORIGIN)
}

fn certificates(source: &Source, name: &Text) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let pem = read::toml(&pem_file(source, name)?, MAX_PEM_LEN)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let fault = Fault::new("this file has no certificate", "name one in PEM, with a line BEGIN CERTIFICATE");
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| source.error(name, fault))
}

fn certified_key(source: &Source, certificate: &Text, key: &Text) -> Result<CertifiedKey, FileError> {
    let chain = certificates(source, certificate)?;
    let fault = Fault::new("this file has no private key", "name one in PEM, without a passphrase");
    let pem = read::secret(&pem_file(source, key)?, MAX_PEM_LEN)?;
    let der = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| source.error(key, fault))?;
    let signer = rustls::crypto::ring::sign::any_supported_type(&Zeroizing::new(der));
    let unusable = |error| {
        let mend = "use an X.509 version 3 certificate with its own RSA, ECDSA or Ed25519 key";
        source.error(key, Fault::new(format!("this key cannot be used with `certificate`: {error}"), mend))
    };
    let certified = CertifiedKey::new(chain, signer.map_err(unusable)?);
    certified.keys_match().map_err(unusable)?;
    Ok(certified)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;

    fn source(table: &str) -> (TempDir, Source) {
        let directory = tempfile::tempdir().unwrap();
        keys::write(&directory.path().join("s"), &[7; 32]).unwrap();
        fs::write(directory.path().join("r.toml"), table).unwrap();
        let source = Source::read(&directory.path().join("r.toml")).unwrap();
        (directory, source)
    }

    fn check(source: &Source) -> Result<StoreConfig, FileError> {
        StoreConfig::check(source, &source.parse()?, "waybill.redb".into())
    }

    #[test]
    fn loopback_needs_no_tls_and_an_open_secret_is_warned_of() {
        let (directory, source) = source("etcd = ['http://127.0.0.1:1/', 'http://[::1]:2']\nsecret = 's'");
        let config = check(&source).unwrap();
        let urls: Vec<_> = config.etcd.as_ref().unwrap().endpoints.iter().map(EtcdEndpoint::to_string).collect();
        assert_eq!(urls, ["http://127.0.0.1:1", "http://[::1]:2"]);
        assert_eq!(config.warnings().count(), 0);
        fs::set_permissions(directory.path().join("s"), std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
        assert_eq!(config.warnings().count(), 1);
    }

    #[test]
    fn every_mistake_is_placed_and_explained() {
        for (table, place, words) in [
            ("paht = 'a'", "1:1", "path"),
            ("secret = 's'", "1:10", "only used with etcd"),
            ("etcd = []", "1:8", "no member"),
            ("etcd = ['http://127.0.0.1:1']", "1:8", "needs a secret"),
            ("etcd = ['http://127.0.0.1:1']\nsecret = 'none'", "2:10", "cannot read"),
            ("etcd = ['http://192.0.2.1:1']", "1:9", "no TLS"),
            ("etcd = ['http://127.0.0.1.example:1']", "1:9", "no TLS"),
            ("etcd = ['127.0.0.1:1']", "1:9", "not a member's URL"),
            ("etcd = ['https://a.example']", "1:9", "not a member's URL"),
            ("etcd = ['https://a.example:1']", "1:9", "`ca`"),
            ("etcd = ['https://a.example:1']\nca = 's'", "2:6", "no certificate"),
            ("etcd = ['https://a.example:1']\nca = '-----BEGIN'", "2:6", "name belongs here"),
            ("etcd = ['https://a.example:1']\nkey = 's'", "2:7", "go together"),
            ("etcd = ['http://127.0.0.1:1']\ncertificate = 's'\nkey = 's'", "2:15", "only used with TLS"),
        ] {
            let (_directory, source) = source(table);
            let error = check(&source).err().expect(table).to_string();
            assert!(error.contains(&format!("r.toml:{place}: ")) && error.contains(words), "{table}: {error}");
        }
    }
}
