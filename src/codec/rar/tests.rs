use rars::codec::rar29::{Unpack29Encoder, unpack29_encode_ppmd};
use rars::{FilterKind, FilterSpec};

use super::*;
use crate::source::Source;

/// Compresses well, and differs with `seed`.
fn sample(seed: u64, len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..len).map(|_| b"abcd\xe8"[random.usize(..5)]).collect()
}

/// Decodes a solid RAR 2.9 run as if it had a large member. Returns whether `compcol` got to its end.
fn streams(members: &[(&[u8], Vec<u8>)]) -> bool {
    let described = members.iter().map(|(plain, packed)| Member {
        method: Method::Rar29,
        packed_size: packed.len() as u64,
        size: plain.len() as u64,
        cipher: None,
        checksum: None,
    });
    let (plain, packed): (Vec<_>, Vec<_>) = members.iter().cloned().unzip();
    let source = Source::of_bytes(&packed.concat());
    let charge = Charge::new(u64::MAX.into(), 0);
    let run = Run::new(described, &Keyring::default());
    let (mut unpacker, mut out) = (Unpacker::new(run, source.stream(0..source.len()), charge), Vec::new());
    unpacker.is_streamed = true;
    unpacker.unpack_all(&mut out).unwrap();
    assert!(out == plain.concat());
    unpacker.is_streamed
}

#[test]
fn a_streamed_run_starts_over_only_at_a_rare_filter() {
    let (first, second) = (sample(1, 20_000), sample(2, 9000));
    assert!(streams(&[(&first, unpack29_encode_ppmd(&first, 1 << 22).unwrap())]));
    for (filter, is_common) in [(FilterKind::E8, true), (FilterKind::Audio { channels: 2 }, false)] {
        let mut encoder = Unpack29Encoder::new();
        let plain = encoder.encode_member(&first).unwrap();
        let filtered = encoder.encode_member_with_filter(&second, FilterSpec::whole(filter)).unwrap();
        assert_eq!(streams(&[(&first, plain), (&second, filtered)]), is_common);
    }
}
