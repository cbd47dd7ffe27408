//! Frames from the lz4 program, and some that it does not write.

use fastrand::Rng;

use super::xxh32::Xxh32;
use crate::base::error::Cause;
use crate::codec::testing::{assert_gives, check_restarts, decode, decode_from, mixture, noise, text, tool};
use crate::codec::{Coder, Restarts};

#[test]
fn an_empty_block_does_not_end_its_frame() {
    let descriptor = [0x64, 0x40];
    let header = [super::MAGIC, &descriptor, &[(Xxh32::of(&descriptor) >> 8) as u8]].concat();
    let blocks = b"\x02\0\0\x80ab\0\0\0\x80\x01\0\0\0\0\x01\0\0\x80c\0\0\0\0";
    let frame = [&header[..], blocks, &Xxh32::of(b"abc").to_le_bytes()].concat();
    assert_eq!(tool("lz4 -d", &frame), b"abc");
    assert_gives(decode(&Coder::Lz4, &frame, 3), b"abc");
}

#[test]
fn legacy_frames_end_at_another_frame_or_at_other_data() {
    let rng = &mut Rng::with_seed(1);
    for len in [100, 8 << 20, 9 << 20] {
        let plain = text(rng, 1 << 10).repeat(9 << 10)[..len].to_vec();
        let packed = [tool("lz4 -l", &plain), tool("lz4", b"a"), tool("lz4 -l", b"b")].concat();
        let restarts = Restarts::default();
        let decoded = decode_from(
            &Coder::Lz4,
            &[&packed[..], b"\x1f\x8b\x08\0"].concat(),
            &Default::default(),
            &restarts,
        );
        assert_gives(decoded, &[&plain[..], b"ab"].concat());
        assert_eq!(restarts.trailer(), Some(packed.len() as u64));
    }
}

#[test]
fn a_decoder_that_restarts_at_a_block_still_checks_the_frame() {
    let plain = mixture(&mut Rng::with_seed(2), 100_003).repeat(45);
    for options in ["-B5", "-B4 -BX", "-B100001"] {
        let mut packed = tool(&format!("lz4 {options}"), &plain);
        let points = check_restarts(&Coder::Lz4, &packed, &plain);
        assert!(points.len() >= 2, "{options}");
        *packed.last_mut().unwrap() ^= 1;
        let (_, ended) = decode_from(&Coder::Lz4, &packed, &points[1], &Restarts::default());
        assert_eq!(ended.unwrap_err().cause, Cause::Damaged);
    }
}

#[test]
fn a_cut_block_gives_the_bytes_before_the_cut() {
    let rng = &mut Rng::with_seed(3);
    for plain in [text(rng, 3000), noise(rng, 1000)] {
        let packed = tool("lz4", &plain);
        for len in 0..packed.len() {
            let (decoded, ended) = decode(&Coder::Lz4, &packed[..len], plain.len());
            assert!(plain.starts_with(&decoded), "{len}");
            // A run of literals that is cut is lost, and text starts with a long one.
            assert!(len < 500 || decoded.len() + 100 > len, "{len}");
            assert_eq!(ended.unwrap_err().cause, Cause::Truncated);
        }
    }
}
