//! `waybill network`.

mod apply;
mod create;
mod directory;
mod dns;
mod invite;
mod join;
mod local;
mod rekey;
mod revoke;
mod rotate;
mod show;
mod status;

use anyhow::Result;

pub use self::local::LocalSite;
pub use self::status::describe;
use super::output::Format;

/// Run a network of sites from one signed description: invite, join, apply and revoke
#[derive(clap::Subcommand)]
pub enum Command {
    Create(create::Args),
    Invite(invite::Args),
    Join(join::Args),
    Apply(apply::Args),
    Revoke(revoke::Args),
    Rotate(rotate::Args),
    Rekey(rekey::Args),
    Status(status::Args),
    Show(show::Args),
    Dns(dns::Args),
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        match self {
            Self::Apply(args) => return args.run(format),
            Self::Create(args) => args.run(format),
            Self::Invite(args) => args.run(format),
            Self::Join(args) => args.run(format),
            Self::Revoke(args) => args.run(format),
            Self::Rotate(args) => args.run(format),
            Self::Rekey(args) => args.run(format),
            Self::Status(args) => args.run(format),
            Self::Show(args) => args.run(format),
            Self::Dns(args) => args.run(format),
        }
        .map(|()| 0)
    }
}
