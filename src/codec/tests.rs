//! What gzip, bzip2 and zstd have in common, judged by their own tools.

use std::io::{self, Cursor, Write};

use fastrand::Rng;

use super::bzip2::Bzip2;
use super::cipher::Keyring;
use super::deflate::Deflate;
use super::testing::{
    assert_gives, check_restarts, decode, decode_from, encode, mixture, noise, text, tool, with_bit_flipped,
};
use super::{Coder, EncodeContext, Restart, Restarts, sink};
use crate::base::error::{Cause, Error};
use crate::base::parallel::Cores;

/// Each coder with the name of its tool.
fn wrappers() -> [(Coder, &'static str); 3] {
    [
        (Coder::Gzip(Deflate::default()), "gzip"),
        (Coder::Bzip2(Bzip2::default()), "bzip2"),
        (Coder::Zstd { level: 3 }, "zstd"),
    ]
}

#[test]
fn the_tools_read_what_is_written() {
    let rng = &mut Rng::with_seed(1);
    for (coder, name) in wrappers() {
        for len in [0, 1, 5000, 200_000] {
            let plain = mixture(rng, len);
            assert!(tool(&format!("{name} -d"), &encode(&coder, &plain, rng)) == plain, "{name}, {len}");
        }
    }
}

#[test]
fn members_run_on_until_something_else_follows() {
    let rng = &mut Rng::with_seed(2);
    let parts = [mixture(rng, 70_000), Vec::new(), text(rng, 300)];
    for (coder, name) in wrappers() {
        let members: Vec<u8> = parts.iter().flat_map(|part| tool(name, part)).collect();
        for tail in [&b""[..], &[0], &[0; 600], b"garbage"] {
            assert_gives(decode(&coder, &[&members, tail].concat(), 0), &parts.concat());
        }
        assert_eq!(decode(&coder, b"garbage, and only that", 0).1.unwrap_err().cause, Cause::Damaged);
    }
}

#[test]
fn a_cut_gives_what_is_whole_and_says_so() {
    let rng = &mut Rng::with_seed(3);
    let (first, second) = (text(rng, 300), text(rng, 200));
    let plain = [&first[..], &second].concat();
    for (coder, name) in wrappers() {
        let mut packed = tool(name, &first);
        let boundary = packed.len();
        packed.extend(tool(name, &second));
        for cut in (0..packed.len()).filter(|&cut| cut != boundary) {
            let restarts = Restarts::default();
            let (decoded, ended) = decode_from(&coder, &packed[..cut], &Restart::default(), &restarts);
            assert_eq!(ended.unwrap_err().cause, Cause::Truncated, "{name} at {cut}");
            assert!(plain.starts_with(&decoded));
            assert!(restarts.verified() <= decoded.len() as u64);
            assert!(cut < boundary || restarts.verified() >= first.len() as u64, "{name} at {cut}");
            assert!(cut < packed.len() - 3 || decoded == plain, "{name} at {cut}");
        }
    }
}

#[test]
fn a_flipped_bit_is_an_error_or_changes_nothing() {
    let rng = &mut Rng::with_seed(4);
    let plain = [text(rng, 400), vec![7; 300]].concat();
    for (coder, name) in wrappers() {
        let packed = encode(&coder, &plain, rng);
        for bit in 0..8 * packed.len() {
            let (decoded, ended) = decode(&coder, &with_bit_flipped(&packed, bit), 0);
            assert!(ended.is_err() || decoded == plain, "{name} at bit {bit}");
        }
    }
}

#[test]
fn a_failing_member_leaves_a_verified_point_at_its_start() {
    let rng = &mut Rng::with_seed(5);
    let sound = text(rng, 1000);
    for (coder, name) in wrappers() {
        let packed = [tool(name, &sound), tool(name, &noise(rng, 2000))].concat();
        let (damaged, restarts) = (with_bit_flipped(&packed, 8 * (packed.len() - 500)), Restarts::default());
        let (decoded, ended) = decode_from(&coder, &damaged, &Restart::default(), &restarts);
        assert!(ended.unwrap_err().is_damage() && decoded.starts_with(&sound));
        assert_eq!(restarts.verified(), 1000, "{name}");
    }
}

#[test]
fn members_are_restart_points_when_far_enough_apart() {
    let rng = &mut Rng::with_seed(6);
    let part = [text(rng, 5000), vec![0; 495_000]].concat();
    for (coder, name) in wrappers() {
        let points = check_restarts(&coder, &tool(name, &part).repeat(5), &part.repeat(5));
        let found: Vec<_> = points.iter().map(|point| (point.decoded, point.verified)).collect();
        assert_eq!(found, [(1_000_000, true), (2_000_000, true)], "{name}");
    }
}

#[test]
fn a_made_up_restart_state_is_an_error() {
    let rng = &mut Rng::with_seed(7);
    let plain = text(rng, 2000);
    for (coder, _) in wrappers() {
        let packed = encode(&coder, &plain, rng);
        for len in 1..40 {
            let state = (0..len).map(|_| rng.u8(..10)).collect();
            let from = Restart { decoded: u64::MAX, packed: rng.u64(..20), state, verified: true };
            assert!(decode_from(&coder, &packed, &from, &Restarts::default()).1.unwrap_err().is_damage());
        }
    }
}

#[test]
fn one_stream_is_written_on_any_number_of_cores() {
    let plain = text(&mut Rng::with_seed(9), 9000).repeat(600);
    let first_member = ["import zlib; d = zlib.decompressobj(31)", "import bz2; d = bz2.BZ2Decompressor()"];
    let fast = Deflate { optimal: false, ..Deflate::default() };
    for cores in [1, 3] {
        let pack = |coder: Coder, plain: &[u8]| {
            let mut packed = Vec::new();
            let encoding = EncodeContext {
                size: plain.len() as u64,
                cores: &Cores::new(cores),
                keys: &Keyring::default(),
            };
            let mut encoder = coder.encoder(vec![sink(&mut packed)], encoding).unwrap();
            encoder.write_all(plain).unwrap();
            encoder.finish().unwrap();
            packed
        };
        let frame = pack(Coder::Zstd { level: 1 }, &plain);
        assert_eq!(zstd::zstd_safe::find_frame_compressed_size(&frame), Ok(frame.len()));
        assert!(tool("zstd -d", &frame) == plain);
        let others = [
            (Coder::Gzip(fast), &plain[..]),
            (Coder::Bzip2(Bzip2 { block: 1, passes: 1 }), &plain[..250_000]),
        ];
        for ((coder, plain), setup) in others.into_iter().zip(first_member) {
            let script = format!(
                "python3 -c 'import sys; {setup}; sys.stdout.buffer.write(d.decompress(sys.stdin.buffer.read()))'"
            );
            assert!(tool(&script, &pack(coder, plain)) == plain, "{setup}");
        }
    }
}

#[test]
fn zstd_writes_checksums_and_skips_skippable_frames() {
    let rng = &mut Rng::with_seed(8);
    let (coder, plain) = (Coder::Zstd { level: 1 }, text(rng, 9000).repeat(1000));
    let skippable = b"\x5a\x2a\x4d\x18\x03\0\0\0abc\x50\x2a\x4d\x18\0\0\0\0";
    let frames: Vec<u8> = plain.chunks(4 << 20).flat_map(|part| encode(&coder, part, rng)).collect();
    let packed = [skippable, &frames[..], skippable].concat();
    assert!(tool("zstd -d", &packed) == plain);
    let points = check_restarts(&coder, &packed, &plain);
    assert_eq!(points.iter().map(|point| point.decoded).collect::<Vec<_>>(), [4 << 20, 8 << 20]);
    let damaged = with_bit_flipped(&packed, 8 * (packed.len() - skippable.len() - 1));
    let (decoded, ended) = decode(&coder, &damaged, 0);
    assert!(decoded == plain && ended.unwrap_err().cause == Cause::Damaged);
}

#[test]
fn zstd_keeps_its_window_within_the_memory_limit() {
    let packed = tool("cat | zstd --long=28", b"a stream of unknown size declares the whole window");
    let read = |limit: u64| {
        let input = Box::new(Cursor::new(packed.clone()));
        let mut decoder =
            Coder::Zstd { level: 3 }.decoder(vec![input], 0, &Keyring::default(), limit).unwrap();
        io::copy(&mut decoder, &mut io::sink()).map_err(|error| Error::from(error).cause)
    };
    let window_and_three_blocks = (256 << 20) + 3 * (128 << 10);
    assert_eq!(read(window_and_three_blocks - 1), Err(Cause::Unsupported));
    assert_eq!(read(window_and_three_blocks), Ok(50));
}

/// A Brotli stream behind the skippable frame that 7-Zip ZS gives it.
fn framed_brotli(options: &str, plain: &[u8]) -> Vec<u8> {
    let stream = tool(&format!("brotli -c {options}"), plain);
    [b"\x50\x2a\x4d\x18\x08\0\0\0", &(stream.len() as u32).to_le_bytes()[..], b"BR\x10\0", &stream].concat()
}

#[test]
fn brotli_is_read_bare_or_in_frames() {
    let rng = &mut Rng::with_seed(10);
    for options in ["-q 1 -w 10", "-q 5 -w 24", "-q 5 --large_window=30"] {
        let parts: Vec<_> = [70_000, 0, 1, 300, 5000, 17].map(|len| mixture(rng, len)).into();
        let (plain, bare) = (parts.concat(), tool(&format!("brotli -c {options}"), &parts.concat()));
        let framed: Vec<u8> = parts.iter().flat_map(|part| framed_brotli(options, part)).collect();
        for packed in [bare, framed] {
            assert_gives(decode(&Coder::Brotli, &packed, plain.len()), &plain);
            let (decoded, ended) = decode(&Coder::Brotli, &packed[..packed.len() - 3], plain.len());
            assert!(plain.starts_with(&decoded) && ended.unwrap_err().cause == Cause::Truncated);
        }
    }
}

#[test]
fn lz4_frames_of_every_kind_follow_each_other() {
    let rng = &mut Rng::with_seed(11);
    let (mut plain, mut packed) = (Vec::new(), Vec::new());
    for (options, len) in [("-B7", 300), ("-B4 -BD", 400_000), ("-B5 -BX", 0), ("-B4 --no-frame-crc", 70_000)]
    {
        let part = mixture(rng, len);
        packed.extend(b"\x50\x2a\x4d\x18\x04\0\0\0size");
        packed.extend(tool(&format!("lz4 -c {options}"), &part));
        plain.extend(part);
    }
    for padding in [0, 15] {
        assert_gives(decode(&Coder::Lz4, &[&packed[..], &vec![0; padding]].concat(), plain.len()), &plain);
    }
}

#[test]
fn damaged_brotli_or_lz4_gives_an_error_of_damage_and_no_panic() {
    let plain = text(&mut Rng::with_seed(12), 300);
    for (coder, packed) in [(Coder::Brotli, framed_brotli("", &plain)), (Coder::Lz4, tool("lz4 -c", &plain))]
    {
        let flipped = (0..8 * packed.len()).map(|bit| decode(&coder, &with_bit_flipped(&packed, bit), 300));
        let errors: Vec<Error> = flipped.filter_map(|(_, ended)| ended.err()).collect();
        assert!(errors.len() > packed.len() && errors.iter().all(Error::is_damage), "{coder}");
    }
}
