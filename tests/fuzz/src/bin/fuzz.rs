//! Runs the target that `FUZZ_TARGET` names under libFuzzer, after writing its seeds to the folder `FUZZ_CORPUS`.
#![no_main]
#![expect(clippy::expect_used, reason = "a run that is set up wrongly must fail")]

use std::path::Path;
use std::sync::LazyLock;

use mbproxy_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let [name, corpus] = ["FUZZ_TARGET", "FUZZ_CORPUS"].map(|name| std::env::var(name).expect(name));
    let target = TARGETS.iter().find(|target| target.name == name).expect("the name of a target");
    for (index, seed) in (target.seeds)().iter().enumerate() {
        std::fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed).expect("a corpus folder");
    }
    target
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |input: &[u8]| {
    (TARGET.run)(input);
});
