//! Deflate, Deflate64 and gzip's framing, judged by zlib, gzip and 7zz.

use std::collections::HashSet;

use fastrand::Rng;

use super::gzip::Header;
use super::{Deflate, huffman};
use crate::base::bytes::Put;
use crate::base::error::Cause;
use crate::codec::testing::{
    assert_gives, check_restarts, check_with_7zz, decode, decode_from, encode, mixture, noise, text, tool,
    with_bit_flipped,
};
use crate::codec::{Coder, Restart, Restarts};

const FAST: Deflate = Deflate { fast_bytes: 32, passes: 1, optimal: false };

/// Each with its zip method.
fn dialects(deflate: Deflate) -> [(Coder, u16); 2] {
    [(Coder::Deflate(deflate), 8), (Coder::Deflate64(deflate), 9)]
}

#[test]
fn random_parameters_round_trip() {
    let rng = &mut Rng::with_seed(1);
    for round in 0..72 {
        let fast_bytes = [3, 4, 257, rng.u16(3..=258), rng.u16(3..40)][rng.usize(..5)];
        let passes = rng.u8(1..=if round % 18 < 14 { 15 } else { 2 });
        let len = rng.usize(..2 << (round % 18));
        let plain = mixture(rng, len);
        for (coder, method) in dialects(Deflate { fast_bytes, passes, optimal: rng.bool() }) {
            let packed = encode(&coder, &plain, rng);
            assert_gives(decode(&coder, &packed, len), &plain);
            if round % 18 == 17 {
                check_with_7zz(method, 0, &packed, &plain);
            }
        }
    }
}

#[test]
fn segments_see_the_window_before_them_and_join_the_same_on_any_cores() {
    let rng = &mut Rng::with_seed(2);
    for ((coder, method), period) in dialects(FAST).into_iter().zip([32_000, 65_000]) {
        let plain = &noise(rng, period).repeat(66)[..2 << 20];
        let packed = encode(&coder, plain, rng);
        assert!(packed.len() < period + 25_000, "{coder}: {}", packed.len());
        check_with_7zz(method, 0, &packed, plain);
        assert!((0..3).all(|_| encode(&coder, plain, rng) == packed));
    }
}

#[test]
fn each_parameter_has_its_effect() {
    let rng = &mut Rng::with_seed(3);
    let plain = text(rng, 40_000);
    let mut size = |fast_bytes, passes, optimal| {
        encode(&Coder::Deflate(Deflate { fast_bytes, passes, optimal }), &plain, rng).len()
    };
    let fast = [size(4, 1, false), size(32, 1, false), size(32, 3, false)];
    let optimal = [size(4, 1, true), size(32, 1, true), size(32, 3, true)];
    assert!(fast.is_sorted_by(|a, b| a > b) && optimal.is_sorted_by(|a, b| a > b), "{fast:?} {optimal:?}");
    assert!(optimal[1] < fast[1] && optimal[1] < tool("gzip -9", &plain).len());
}

#[test]
fn blocks_take_the_form_that_suits_them() {
    let rng = &mut Rng::with_seed(4);
    let coder = Coder::Deflate(Deflate::default());
    let parts = [noise(rng, 70_000), b"a few bytes".to_vec(), text(rng, 20_000)];
    let packed = parts.each_ref().map(|part| encode(&coder, part, rng));
    assert_eq!(packed.each_ref().map(|packed| packed[0] >> 1 & 3), [0, 1, 2]);
    assert_eq!(packed[0].len(), 70_010);
    let apart: usize = packed.iter().map(Vec::len).sum();
    assert!(encode(&coder, &parts.concat(), rng).len() < apart + 400);
}

#[test]
fn a_long_run_takes_the_longest_matches() {
    let (rng, plain) = (&mut Rng::with_seed(8), vec![0; 258_000]);
    // Each of a thousand matches takes two bits, and Deflate64 needs only a few.
    for ((coder, method), most) in dialects(Deflate::default()).into_iter().zip([300, 30]) {
        let packed = encode(&coder, &plain, rng);
        assert!(packed.len() < most, "{coder}: {}", packed.len());
        check_with_7zz(method, 0, &packed, &plain);
        assert_gives(decode(&coder, &packed, 0), &plain);
    }
}

#[test]
fn limited_codes_stay_complete() {
    let rng = &mut Rng::with_seed(5);
    for (symbols, limit) in [(19, 7), (32, 15), (286, 15)].repeat(50) {
        let mut count = || rng.u32(..1 << 18) >> rng.u32(..19);
        let counts: Vec<u32> = (0..symbols).map(|_| count()).collect();
        let (mut lengths, mut codes) = (vec![0; symbols], vec![0; symbols]);
        huffman::build(&counts, limit, &mut lengths);
        huffman::assign(&lengths, &mut codes);
        assert!(counts.iter().zip(&lengths).all(|(&count, &len)| (count > 0) == (len > 0)));
        let used: HashSet<_> = lengths.into_iter().zip(codes).filter(|&(len, _)| len > 0).collect();
        assert_eq!(used.iter().map(|(len, _)| 1 << (limit as u8 - len)).sum::<u32>(), 1 << limit);
    }
}

#[test]
fn a_decoder_resumes_from_every_window() {
    let rng = &mut Rng::with_seed(6);
    let plain: Vec<u8> = (0..45).flat_map(|_| text(rng, 25_000).repeat(6)).collect();
    let packed = tool("gzip -1", &plain);
    let points = check_restarts(&Coder::Deflate(FAST), &packed[10..], &plain);
    assert!(points.len() >= 2 && points.iter().any(|point| point.state[0] != 0));

    let coder = Coder::Gzip(FAST);
    let points = check_restarts(&coder, &packed, &plain);
    assert!(points.len() >= 2 && !points.iter().any(|point| point.verified));
    let wrong_crc = with_bit_flipped(&packed, 8 * (packed.len() - 8));
    let (decoded, ended) = decode_from(&coder, &wrong_crc, &points[1], &Restarts::default());
    assert!(decoded == plain[points[1].decoded as usize..] && ended.unwrap_err().cause == Cause::Damaged);
    let cut_state = Restart { state: points[1].state[..100].into(), ..points[1] };
    assert!(decode_from(&coder, &packed, &cut_state, &Restarts::default()).1.is_err());
}

#[test]
fn bad_input_ends_in_an_error_or_in_bytes() {
    let rng = &mut Rng::with_seed(7);
    let plain = [text(rng, 500), vec![0; 700]].concat();
    for (coder, _) in dialects(Deflate::default()) {
        let packed = encode(&coder, &plain, rng);
        for cut in 0..packed.len() {
            let (decoded, ended) = decode(&coder, &packed[..cut], 0);
            assert_eq!(ended.unwrap_err().cause, Cause::Truncated, "{coder} at {cut}");
            assert!(plain.starts_with(&decoded));
        }
        let errors = (0..8 * packed.len())
            .filter_map(|bit| decode(&coder, &with_bit_flipped(&packed, bit), 0).1.err());
        assert!(errors.inspect(|error| assert!(error.is_damage())).count() > 100);
    }
}

#[test]
fn a_gzip_header_may_have_every_field() {
    let mut header = vec![0x1f, 0x8b, 8, 0x1f];
    header.put_u32(1234).put(&[0, 3]).put_u16(300).put(&[9; 300]).put(b"name\0comment\0");
    let crc = crc32fast::hash(&header) as u16;
    header.put_u16(crc);
    let member = [&header, &tool("gzip", b"data")[10..]].concat();
    assert_eq!(tool("gzip -d", &member), b"data");

    let expected = Header { len: header.len(), name: Some(b"name".to_vec()), mtime: Some(1234) };
    assert_eq!(Header::parse(&member).unwrap(), expected);
    assert_gives(decode(&Coder::Gzip(FAST), &member.repeat(2), 0), b"datadata");
    let cause = |bytes: &[u8]| Header::parse(bytes).unwrap_err().cause;
    assert!((0..header.len()).all(|cut| cause(&header[..cut]) == Cause::Truncated));
    assert_eq!(cause(&with_bit_flipped(&header, 8 * 20)), Cause::Damaged);
    assert_eq!(cause(&[&header[..314], &[b'x'; Header::MAX_LEN]].concat()), Cause::Damaged);
}
