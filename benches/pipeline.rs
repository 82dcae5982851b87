//! The whole pipeline between memory ports, as `waybill bench icing` runs it, for comparing two builds.

use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use waybill_crypto::Kernels;
use waybill_lab::bench::pipeline::{ROUND, Testbench};
use waybill_lab::bench::traffic::{Frames, Realms, Workload};
use waybill_wire::icing::Form;

fn forward(criterion: &mut Criterion) {
    let realms = Realms::generate();
    let mut group = criterion.benchmark_group("hop 3 of 7");
    group.throughput(Throughput::Elements(ROUND as u64));
    for (name, form, frames) in [
        ("short 1514", Form::Short, Frames::Fixed(1514)),
        ("short 256", Form::Short, Frames::Fixed(256)),
        ("short mixed", Form::Short, Frames::Mixed(1514)),
        ("full 1514", Form::Full, Frames::Fixed(1514)),
    ] {
        let workload = Workload { hops: 7, index: 3, frames, paths: 1000, form };
        let mut rig = Testbench::alone(&realms, workload, Kernels::fastest()).expect("the workload is valid");
        rig.learn_paths();
        let mut time_round = |_| {
            rig.prepare();
            let start = Instant::now();
            rig.forward();
            start.elapsed()
        };
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|rounds| (0..rounds).map(&mut time_round).sum::<Duration>())
        });
        assert!(rig.status().dropped.is_empty(), "valid packets were dropped");
    }
}

criterion_group!(benches, forward);
criterion_main!(benches);
