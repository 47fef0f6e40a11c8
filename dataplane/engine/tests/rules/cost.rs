//! What the engine asks of the allocator.

use mbproxy_engine::Action;

use crate::rig::*;

#[test]
fn hits_allocate_nothing() {
    let mut rig = Rig::new(&format!(r#"{CACHE_ALL} "ServeSubranges": true,"#));
    let requests = [read(0, 125), read(1, 124)].map(|pdu| Frame { txid: 1, unit: 1, pdu }.bytes());
    let first = rig.client_sending(&read(0, 125));
    rig.serve();
    let clients = [first, rig.client()];
    let mut replied = 0;
    let allocations = allocation_counter::measure(|| {
        for (client, request) in clients.into_iter().zip(&requests).cycle().take(1000) {
            rig.engine.handle_client_bytes(rig.now, client, request);
            while let Some(Action::Reply { bytes, .. }) = rig.engine.poll_action(rig.now) {
                replied += bytes.len();
            }
        }
    });
    assert_eq!((replied, allocations.count_total), (1000 * 258, 0));
}

#[test]
fn idle_client_keeps_little_even_after_a_burst() {
    let mut rig = Rig::new(r#""QueueTimeoutMs": 10,"#);
    rig.dial_succeeds = None;
    let burst = Frame { txid: 1, unit: 1, pdu: write_many(0, &[0; 100]) }.bytes().repeat(50);
    let allocations = allocation_counter::measure(|| {
        for _ in 0..256 {
            let client = rig.client();
            rig.send_bytes(client, &burst);
            rig.wait_ms(10);
            assert_eq!(rig.replies(client).len(), 50);
            rig.notices = Vec::new();
        }
    });
    assert!(allocations.bytes_current / 256 < 512, "{allocations:?}");
}
