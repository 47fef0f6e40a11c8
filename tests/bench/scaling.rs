//! What ten times the size costs, for each thing that a user can make large. Linux only.
//!
//! `cargo bench -p mbproxy-bench --bench scaling`
#![cfg(test)]
#![expect(clippy::print_stdout, reason = "the table is the result")]

use mbproxy_rig::{Fleet, Value, json, median_ms};

/// PLCs and global tags. Both grow, which shows any cost that goes with their product.
const SIZES: [(usize, usize); 2] = [(2000, 5000), (20_000, 50_000)];

fn config(plcs: usize, tags: usize, last_ttl_ms: usize) -> Value {
    let plc = |n| json!({"Name": format!("p{n}"), "Nodes": [format!("n{}", n / 2000)], "ListenPort": 1 + n % 2000, "Host": "plc.invalid"});
    let tag =
        |n| json!({"Address": n, "Width": 16, "CacheTtlMs": if n == tags - 1 { last_ttl_ms } else { 0 }});
    json!({"Mbproxy": {"BcdTags": {"Global": Vec::from_iter((0..tags).map(tag))}, "Plcs": Vec::from_iter((0..plcs).map(plc))}})
}

fn main() {
    let [usual, large] = SIZES.map(|(plcs, tags)| {
        let fleet = Fleet::start();
        let save = |name: &str, text: String| {
            let path = fleet.folder.path().join(name);
            std::fs::write(&path, text).unwrap();
            path.display().to_string()
        };
        let files =
            [0, 1].map(|ttl_ms| save(&format!("{ttl_ms}.json"), config(plcs, tags, ttl_ms).to_string()));
        let sheet = save(
            "tags.csv",
            String::from_iter(
                ["Address,Width\n".to_owned()].into_iter().chain((0..tags).map(|n| format!("{n:#x},16\n"))),
            ),
        );
        let time = |code, line: &dyn Fn(usize) -> String| {
            median_ms(5, |round| assert_eq!(fleet.ctl(&line(round)).code, Some(code)))
        };
        [
            ("`validate`", time(0, &|_| format!("validate -f {}", files[0]))),
            ("`import` of the tags as CSV", time(0, &|_| format!("import {sheet}"))),
            (
                "`apply` of a change to one global tag",
                time(0, &|round| format!("apply -f {} --all-at-once", files[round % 2])),
            ),
            ("`diff` of such a change", time(1, &|_| format!("diff -f {}", files[1]))),
            ("`diff` of no change", time(0, &|_| format!("diff -f {}", files[0]))),
            ("`plcs`", time(0, &|_| "plcs".to_owned())),
        ]
    });
    let [small_size, large_size] = SIZES.map(|(plcs, tags)| format!("{plcs} PLCs and {tags} tags, ms"));
    println!("| `mbctl` | {small_size} | {large_size} | Ratio |\n|---|---|---|---|");
    for ((name, usual), (_, large)) in usual.into_iter().zip(large) {
        println!("| {name} | {usual:.0} | {large:.0} | {:.1} |", large / usual);
    }
}
