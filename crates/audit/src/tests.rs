//! Records from their writing to their check, between a sender, an inspector and a receiver.

use std::time::Duration;

use proptest::prelude::*;
use tempfile::TempDir;
use waybill_icing::control::envelope::Signer;
use waybill_network::description::SiteId;
use waybill_network::records::log::{framed, take_item};
use waybill_network::records::{Records, signing};
use waybill_network::simulation::Simulation;
use waybill_testing::seeded;
use waybill_wire::flow::{Flow, TCP};
use waybill_wire::path::Vnode;
use waybill_wire::time::UnixTime;

use crate::archive::{self, Archive, Retention};
use crate::evidence::{self, MAX_LEN, Reader, Scope};
use crate::format::{Counts, DELIVERED, Heading, PASSED};
use crate::verify::report::Report;
use crate::verify::{Anchor, verify};
use crate::writer::{Occasion, Writer};

const DESCRIPTION: &str = "network = 'corp'
site = [{ name = 'laptop' }, { name = 'ins', endpoint = '192.0.2.1' }, { name = 'pay' }, { name = 'guest' }, { name = 'new' }]
access = [{ from = ['laptop', 'guest'], to = ['pay'], services = ['tcp/443'], via = ['ins'] }]";
const START: UnixTime = UnixTime::from_seconds(1_800_000_000);
const INS: usize = 1;
const PAY: usize = 2;
const INSPECTED: &[usize] = &[0, INS, PAY];

struct Lab {
    network: Simulation,
    records: Records,
    directory: TempDir,
    /// The inspector's and the receiver's.
    writers: Vec<Writer>,
    now: UnixTime,
}

impl Lab {
    fn new() -> Self {
        let network = Simulation::new(DESCRIPTION, 4, 1).unwrap();
        let (records, directory) = (network.first.clone(), tempfile::tempdir().unwrap());
        let mut lab = Self { network, records, directory, writers: Vec::new(), now: START };
        lab.writers = vec![lab.start(INS), lab.start(PAY)];
        lab
    }

    fn signer(&self, site: usize) -> Signer {
        Signer::new(&self.network.sites[site].secret)
    }

    fn start(&self, site: usize) -> Writer {
        let retention = Retention { size: 1 << 20, age: Duration::from_secs(86_400) };
        let archive = Archive::open(self.directory.path().join(site.to_string()), retention).unwrap();
        let mut writer = Writer::new(archive, self.signer(site), self.now).unwrap();
        writer.set_policies(std::slice::from_ref(&self.records), self.now);
        writer
    }

    /// One packet from each of these ports.
    fn see(&mut self, site: usize, path: &[usize], sources: std::ops::Range<u16>, port: u16) {
        let hop = |at: &usize| (self.network.sites[*at].secret.id(), Vnode(if *at == INS { 4 } else { 0 }));
        let verdict = if site == PAY { DELIVERED } else { PASSED };
        let heading = Heading { path: path.iter().map(hop).collect(), verdict: verdict.into(), rule: None };
        let (source, destination) = ([100, 88, 0, 1 + path[0] as u8].into(), [100, 88, 0, 3].into());
        let counts = Counts { first: self.now, last: self.now, packets: 1, bytes: 60 };
        self.writers[site - 1]
            .add(heading, sources.map(|it| (Flow { source, destination, protocol: TCP, ports: [it, port] }, counts)));
    }

    fn send(&mut self, sources: std::ops::Range<u16>) {
        [INS, PAY].into_iter().for_each(|site| self.see(site, INSPECTED, sources.clone(), 443));
        self.write();
    }

    fn write(&mut self) {
        self.now = self.now + Duration::from_secs(10);
        self.writers.iter_mut().for_each(|writer| writer.write(Occasion::Everything, self.now).1.unwrap());
    }

    fn parts(&self) -> Vec<Vec<u8>> {
        let readers = [Reader::Receiver(self.records.id, 3), Reader::Owner];
        let part = |(writer, reader): (&Writer, _)| {
            evidence::items(&writer.archive.directory, [START, self.now], &reader, MAX_LEN).unwrap()
        };
        self.writers.iter().zip(readers).map(part).collect()
    }

    fn file(&self, parts: &[Vec<u8>]) -> Vec<u8> {
        evidence::file(
            parts,
            Scope { since: START, until: self.now, to: "100.88.0.3/32".parse().ok() },
            &self.signer(PAY),
        )
    }

    fn report(&self) -> Report {
        verify(&self.file(&self.parts()), &Anchor::Network(self.records.id)).unwrap()
    }

    fn causes(&self) -> Vec<String> {
        self.report().gaps.into_iter().map(|gap| format!("{}: {}", gap.site, gap.cause)).collect()
    }
}

#[test]
fn honest_records_confirm_each_other_through_a_change_of_keys() {
    let mut lab = Lab::new();
    lab.send(1000..2200);
    let rotation =
        signing::rotation(&lab.records, SiteId(PAY), &lab.network.sites[PAY].secret, lab.network.sites[4].secret.id());
    lab.records.add(&rotation, &mut lab.network.verifier).unwrap();
    lab.network.sites.swap(PAY, 4);
    lab.writers[1].signer = lab.signer(PAY);
    lab.writers.iter_mut().for_each(|writer| writer.set_policies(std::slice::from_ref(&lab.records), lab.now));
    lab.send(2000..2300);
    let report = lab.report();
    assert_eq!(report.conclusion, "All 1,300 flows to 100.88.0.3/32 came through ins");
    assert!(report.ok && report.notes.is_empty() && report.flows.iter().all(|flow| flow.confirmed_by == ["ins"]));
    let other = Simulation::new(DESCRIPTION, 4, 2).unwrap().first.id;
    assert!(verify(&lab.file(&lab.parts()), &Anchor::Network(other)).is_err());
}

#[test]
fn a_flow_that_breaks_the_policy_or_that_its_inspector_never_saw_is_listed() {
    let mut lab = Lab::new();
    lab.see(PAY, &[0, PAY], 1..2, 443);
    [INS, PAY].into_iter().for_each(|site| lab.see(site, INSPECTED, 2..3, 22));
    lab.see(PAY, INSPECTED, 3..4, 443);
    lab.see(INS, INSPECTED, 5..6, 443);
    lab.send(4..5);
    let report = lab.report();
    let problems: Vec<_> = report.flows.iter().map(|flow| flow.problem.as_deref().unwrap_or("-")).collect();
    let expected = [
        "its path does not meet the entry at line 3",
        "no entry allows it",
        "ins has a record of 0 of its 1 packet",
        "-",
    ];
    assert!(!report.ok && problems == expected, "{problems:?}");
    assert_eq!(report.notes, ["ins passed 1 flow of which pay has no record"]);
}

#[test]
fn an_inspector_gives_a_site_only_what_went_to_that_site() {
    let mut lab = Lab::new();
    lab.see(INS, &[0, INS, 3], 0x1234..0x1235, 0x5678);
    lab.send(1..2);
    assert!(lab.report().ok && !lab.parts()[0].windows(4).any(|bytes| bytes == [0x12, 0x34, 0x56, 0x78]));
}

#[test]
fn stops_crashes_overload_and_deleted_files_show_as_gaps() {
    let mut lab = Lab::new();
    lab.send(1..2);
    lab.writers[1].write(Occasion::Stop, lab.now).1.unwrap();
    lab.writers[1] = lab.start(PAY);
    lab.send(2..3);
    lab.writers[1] = lab.start(PAY);
    lab.writers[1].add_unrecorded(crate::format::short_id(lab.network.sites[3].secret.id()), 7);
    lab.send(3..4);
    let causes = lab.causes();
    assert!(
        lab.report().ok
            && causes
                .iter()
                .zip(["stopped", "without warning", "7 packets from guest"])
                .filter(|(cause, words)| cause.contains(words))
                .count()
                == 3,
        "{causes:?}"
    );
    for files in archive::list(&lab.writers[1].archive.directory).unwrap().values() {
        for file in files.iter().take(2) {
            let away = lab.directory.path().join("away");
            std::fs::rename(&file.path, &away).unwrap();
            // The inspector has the policy too.
            assert_eq!(lab.report().ok, files.len() == 1, "{}", file.path.display());
            std::fs::rename(away, &file.path).unwrap();
            assert!(lab.report().ok);
        }
    }
}

#[test]
fn an_inspector_shows_that_a_receiver_has_deleted_all_its_records() {
    let mut lab = Lab::new();
    lab.send(1..2);
    std::fs::remove_dir_all(&lab.writers[1].archive.directory).unwrap();
    lab.writers[1] = lab.start(PAY);
    lab.send(2..3);
    assert!(!lab.report().ok && lab.causes().contains(&"pay: ins passed flows to it before its records begin".into()));
}

#[test]
fn what_cannot_be_written_waits_and_then_counts_as_lost() {
    let mut lab = Lab::new();
    lab.send(1..2);
    let (directory, away) = (lab.writers[1].archive.directory.clone(), lab.directory.path().join("away"));
    std::fs::rename(&directory, &away).and_then(|()| std::fs::write(&directory, "")).unwrap();
    (0..3).for_each(|port| lab.see(PAY, INSPECTED, 0..50_000, port));
    assert!(lab.writers[1].write(Occasion::Everything, lab.now).1.is_err());
    [INS, PAY].into_iter().for_each(|site| lab.see(site, INSPECTED, 2..3, 443));
    assert!(lab.writers[1].write(Occasion::Everything, lab.now).1.is_err());
    std::fs::remove_file(&directory).and_then(|()| std::fs::rename(away, &directory)).unwrap();
    lab.write();
    assert_eq!((lab.causes(), lab.report().flows.len()), (vec!["pay: 150,000 records could not be written".into()], 2));
}

#[test]
fn a_flood_pushes_out_only_its_own_records_and_age_removes_all() {
    let mut lab = Lab::new();
    lab.send(1..100);
    for _ in 0..12 {
        lab.see(PAY, &[3, INS, PAY], 0..10_000, 443);
        lab.write();
    }
    let size = |lab: &Lab| {
        archive::list(&lab.writers[1].archive.directory).unwrap().values().flatten().map(|it| it.len).sum::<u64>()
    };
    assert!((800_000..1 << 20).contains(&size(&lab)), "{}", size(&lab));
    assert_eq!(lab.causes(), ["pay: records of flows from guest are missing"]);
    assert_eq!(lab.report().flows.iter().filter(|flow| flow.path[0] == "laptop").count(), 99);
    lab.now = lab.now + Duration::from_secs(90_000);
    lab.write();
    assert!(size(&lab) < 2000);
}

#[test]
fn a_new_flow_is_written_in_seconds_and_a_long_one_each_minute() {
    let mut lab = Lab::new();
    let mut written = Vec::new();
    for second in 0..=120 {
        lab.now = START + Duration::from_secs(second);
        lab.see(PAY, INSPECTED, 1..if second < 20 { 2 } else { 3 }, 443);
        let writer = &mut lab.writers[1];
        let pages = writer.due(lab.now).map(|occasion| writer.write(occasion, lab.now).0);
        written.extend(
            pages.map(|pages| (second, pages.iter().flat_map(|it| &it.flows).map(|it| it.counts.packets).sum::<u64>())),
        );
    }
    assert_eq!(written, [(0, 1), (20, 1), (60, 100), (120, 120)]);
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn no_byte_can_be_changed_and_the_exporter_can_leave_no_record_out(place: prop::sample::Index, flip in 1..=255u8) {
        let mut lab = Lab::new();
        (1..4).for_each(|port| lab.send(port..port + 1));
        let (anchor, parts) = (Anchor::Network(lab.records.id), lab.parts());
        let mut file = lab.file(&parts);
        *place.get_mut(&mut file) ^= flip;
        prop_assert!(verify(&file, &anchor).is_err());
        let mut rest = &parts[1][..];
        let mut items: Vec<_> = std::iter::from_fn(|| take_item(&mut rest, MAX_LEN).unwrap()).map(framed).collect();
        let at = 1 + place.index(items.len() - 1);
        *place.get_mut(&mut items[at][5..]) ^= flip;
        prop_assert!(!verify(&lab.file(&[parts[0].clone(), items.concat()]), &anchor).is_ok_and(|it| it.ok));
        items.remove(at);
        prop_assert!(!verify(&lab.file(&[parts[0].clone(), items.concat()]), &anchor).unwrap().ok);
    }
}
