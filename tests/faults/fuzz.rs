//! The fuzz target's harness, on seeded random input.

#[path = "../../fuzz/harness.rs"]
mod harness;

/// Bytes that mean something to MessagePack, JSON or LZ4.
const TELLING: &[u8] = b"\x00\x01\x0f\x81\x91\xa1\xc0\xc1\xc7\xdb\xdd\xdf\xf0\xff[]{}\":,1";

#[test]
fn seeded_inputs_give_no_panic_and_no_wrong_value() {
    let mut random = fastrand::Rng::with_seed(0xCAC4E);
    let mut accepted = 0;
    for _ in 0..10_000 {
        let length = random.choice([4, 7, 12, 60]).unwrap();
        let mut input = vec![random.u8(..)];
        input.extend((1..length).map(|_| match random.bool() {
            true => random.u8(..),
            false => TELLING[random.usize(..TELLING.len())],
        }));
        accepted += usize::from(harness::run(&input));
    }
    // Some edits are harmless, such as those of the TTL. None would be if the checksum stopped all.
    assert!((50..5000).contains(&accepted), "{accepted}");
}
