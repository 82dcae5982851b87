//! The mirror: copies packets to an interface, for a monitor such as Zeek.

use std::io;

use waybill_linux::mirror::MirrorDevice;
use waybill_linux::privileges::ThreadRole;
use waybill_linux::tap::explain_device;
use waybill_settings::error::FileError;

use crate::function::{Call, Function, Outbox, Verdict};
use crate::settings::{Kind, Reader, Start};

pub const KIND: Kind = Kind { name: "mirror", keys: &["interface"], paths: &[], is_filter: true, check };

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let interface = reader.interface("mirror0")?;
    (reader.traits.is_passive, reader.traits.sees_outbound) = (true, true);
    (reader.traits.thread_role, reader.traits.detail) = (Some(ThreadRole::Device), format!(", to {interface}"));
    Ok(Box::new(move |_| {
        let device = MirrorDevice::open(&interface).map_err(|it| io::Error::other(explain_device(&interface, it)))?;
        Ok(Box::new(Mirror(device)))
    }))
}

struct Mirror(MirrorDevice);

impl Function for Mirror {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        self.0.send(call.inner_packet()).map(Verdict::pass_if)
    }
}
