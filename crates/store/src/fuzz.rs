//! The fuzz target for what the store reads: etcd's frames, and a file with some bytes changed.

use std::io::Write;
use std::sync::LazyLock;

use bytes::BytesMut;
use waybill_testing::FuzzTarget;
use waybill_testing::script::{Script, step};

use super::etcd::grpc::unframe;
use super::inspection::verified_copy;
use super::*;

static IMAGE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap();
    let config = StoreConfig { path: directory.path().join("store"), realm: None, etcd: None };
    drop(Store::open(&config, RealmId([1; 32])).unwrap());
    std::fs::read(config.path).unwrap()
});

pub const STORE: FuzzTarget = FuzzTarget {
    name: "store",
    run: |input| {
        let mut buffer = BytesMut::from(input);
        let framed: usize = std::iter::from_fn(|| unframe(&mut buffer).ok()?).map(|message| 5 + message.len()).sum();
        assert_eq!(framed + buffer.len(), input.len());

        let (mut image, mut script) = (IMAGE.clone(), Script::new(input));
        while let Some((page, place, bytes)) = script.step() {
            let start = (4096 * usize::from(page) + usize::from(place)) % image.len();
            image[start..].iter_mut().zip(bytes).for_each(|(byte, change)| *byte ^= change);
        }
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&image).unwrap();
        assert!(verified_copy(&file).is_ok() || image != *IMAGE);
    },
    seeds: || vec![vec![0; 5], step(0, 9, &[1]), step(0, 64, &[0, 1]), step(1, 2, &[0xff])],
};

#[test]
fn the_store_target_takes_its_seeds_and_all_that_once_failed() {
    STORE.replay();
}
