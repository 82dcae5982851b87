//! Traffic control: netem, and filters that redirect an interface's frames.

use std::io;
use std::time::Duration;

use netlink_packet_core::{DefaultNla, Emitable, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use netlink_packet_route::tc::{
    TcAction, TcActionAttribute, TcActionMirrorOption, TcActionOption, TcActionType, TcAttribute, TcFilterU32Option,
    TcHandle, TcMessage, TcMirror, TcMirrorActionType, TcOption, TcU32Key, TcU32Selector, TcU32SelectorFlags,
};
use waybill_wire::rate::Rate;

use super::{InterfaceIndex, Netlink};

// From linux/rtnetlink.h and linux/pkt_sched.h.
const TCA_OPTIONS: u16 = 2;
const TCA_NETEM_RATE: u16 = 6;
const TCA_NETEM_RATE64: u16 = 8;
const TCA_NETEM_LATENCY64: u16 = 10;
const TCA_NETEM_JITTER64: u16 = 11;
const TCA_NETEM_PRNG_SEED: u16 = 14;

/// Near the end, so that a user's own filters come first.
const PASS_PRIORITY: u16 = 0xff00;
const REDIRECT_PRIORITY: u16 = PASS_PRIORITY + 1;

pub struct Netem {
    pub delay: Duration,
    pub jitter: Duration,
    /// From 0 to 1.
    pub loss: f64,
    /// With any rate, jitter keeps frames in order.
    pub rate: Rate,
    pub max_frames: u32,
    /// Linux takes it from 6.6.
    pub seed: u64,
}

#[derive(Clone, Copy)]
pub enum Hook {
    Ingress,
    Egress,
}

fn message(interface: InterfaceIndex, parent: TcHandle, kind: &str) -> TcMessage {
    let mut message = TcMessage::with_index(interface.0 as i32);
    message.header.parent = parent;
    message.attributes.push(TcAttribute::Kind(kind.into()));
    message
}

/// A u32 filter for frames of every protocol.
fn filter(interface: InterfaceIndex, hook: Hook, priority: u16) -> TcMessage {
    let minor = match hook {
        Hook::Ingress => TcHandle::MIN_INGRESS,
        Hook::Egress => TcHandle::MIN_EGRESS,
    };
    let mut message = message(interface, TcHandle { major: u16::MAX, minor }, "u32");
    message.header.info = u32::from(priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    message
}

impl Netlink {
    /// Fails with [`io::ErrorKind::NotFound`] if the kernel has no netem.
    pub fn set_netem(&mut self, interface: InterfaceIndex, netem: &Netem) -> io::Result<()> {
        let (loss, bytes_per_second) = ((netem.loss * f64::from(u32::MAX)) as u32, netem.rate.0 / 8);
        let words = |words: &[u32]| words.iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<_>>();
        let wide = |kind, value: u64| DefaultNla::new(kind, value.to_ne_bytes().into());
        let attributes = [
            DefaultNla::new(TCA_NETEM_RATE, words(&[bytes_per_second.try_into().unwrap_or(u32::MAX), 0, 0, 0])),
            wide(TCA_NETEM_RATE64, bytes_per_second),
            wide(TCA_NETEM_LATENCY64, netem.delay.as_nanos() as u64),
            wide(TCA_NETEM_JITTER64, netem.jitter.as_nanos() as u64),
            wide(TCA_NETEM_PRNG_SEED, netem.seed),
        ];
        // A `tc_netem_qopt` comes before the attributes.
        let mut options = words(&[0, netem.max_frames, loss, 0, 0, 0]);
        let start = options.len();
        options.resize(start + attributes.as_slice().buffer_len(), 0);
        attributes.as_slice().emit(&mut options[start..]);
        let mut message = message(interface, TcHandle::ROOT, "netem");
        message.attributes.push(TcAttribute::Other(DefaultNla::new(TCA_OPTIONS, options)));
        self.request_with_ack(NewQueueDiscipline(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    pub fn remove_netem(&mut self, interface: InterfaceIndex) -> io::Result<()> {
        self.request_with_ack(DelQueueDiscipline(message(interface, TcHandle::ROOT, "netem")), 0)
    }

    /// Has every frame at the hook sent out of `target`, except those that came in by `exempt`.
    pub fn add_redirect(
        &mut self,
        (interface, hook): (InterfaceIndex, Hook),
        target: InterfaceIndex,
        exempt: Option<&str>,
    ) -> io::Result<()> {
        let mut hooks = message(interface, TcHandle::CLSACT, "clsact");
        hooks.header.handle = TcHandle { major: u16::MAX, minor: 0 };
        match self.request_with_ack(NewQueueDiscipline(hooks), NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            outcome => outcome?,
        }
        let (mut mirror, mut action) = (TcMirror::default(), TcAction::default());
        (mirror.generic.action, mirror.eaction) = (TcActionType::Stolen, TcMirrorActionType::EgressRedir);
        mirror.ifindex = target.0;
        action.attributes = vec![
            TcActionAttribute::Kind("mirred".into()),
            TcActionAttribute::Options(vec![TcActionOption::Mirror(TcActionMirrorOption::Parms(mirror))]),
        ];
        let pass = exempt.map(|name| (PASS_PRIORITY, TcFilterU32Option::Indev(format!("{name}\0").into())));
        for (priority, option) in pass.into_iter().chain([(REDIRECT_PRIORITY, TcFilterU32Option::Action(vec![action]))])
        {
            let (mut all, mut filter) = (TcU32Selector::default(), filter(interface, hook, priority));
            (all.flags, all.nkeys, all.keys) = (TcU32SelectorFlags::Terminal, 1, vec![TcU32Key::default()]);
            let options = [TcFilterU32Option::Selector(all), option].map(TcOption::U32);
            filter.attributes.push(TcAttribute::Options(options.into()));
            self.request_with_ack(NewTrafficFilter(filter), NLM_F_CREATE | NLM_F_EXCL)?;
        }
        Ok(())
    }

    /// Undoes an [`Self::add_redirect`] that had an exemption.
    pub fn remove_redirect(&mut self, (interface, hook): (InterfaceIndex, Hook)) -> io::Result<()> {
        let remove = |priority| self.request_with_ack(DelTrafficFilter(filter(interface, hook, priority)), 0);
        [REDIRECT_PRIORITY, PASS_PRIORITY].into_iter().try_for_each(remove)
    }
}
