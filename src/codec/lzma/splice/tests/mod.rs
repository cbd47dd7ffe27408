//! Splices of streams from three encoders, each result decoded again by the ordinary decoder.

mod resets;

use std::io::{self, Cursor};
use std::ops::Range;

use fastrand::Rng;

use super::SplicePiece::{Keep, New};
use super::*;
use crate::base::bytes::Bytes;
use crate::base::error::Cause;
use crate::base::parallel::Cores;
use crate::codec::Coder;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::chunk::ChunkHeader;
use crate::codec::lzma::symbols::{model, resets::ResetSchedule, window, writer};
use crate::codec::testing::{assert_gives, decode, encode, mixture, noise, text, tool};
use crate::source::Source;

const FRAMINGS: [Framing; 2] = [Framing::Lzma, Framing::Lzma2];

#[derive(Clone)]
struct Stream {
    framing: Framing,
    lzma: Lzma,
    plain: Vec<u8>,
    packed: Vec<u8>,
    /// That of its splices.
    reset_spacing: u64,
}

fn slice<'a>(bytes: &'a [u8], range: &Range<u64>) -> &'a [u8] {
    &bytes[range.start as usize..range.end as usize]
}

fn coder(framing: Framing, lzma: Lzma) -> Coder {
    if framing == Framing::Lzma { Coder::Lzma(lzma) } else { Coder::Lzma2(lzma) }
}

fn with_dictionary(dictionary: u32) -> Lzma {
    Lzma { dictionary, ..Lzma::default() }
}

impl Stream {
    fn new(framing: Framing, lzma: Lzma, plain: Vec<u8>) -> Self {
        let packed = encode(&coder(framing, lzma), &plain, &mut Rng::with_seed(0));
        Self { framing, lzma, plain, packed, reset_spacing: RESET_SPACING }
    }

    fn by_xz(framing: Framing, lzma: Lzma, plain: Vec<u8>) -> Self {
        let (Lzma { dictionary, lc, lp, pb, .. }, version) = (lzma, 1 + framing as u8);
        let command = format!("xz --format=raw --lzma{version}=dict={dictionary},lc={lc},lp={lp},pb={pb}");
        Self { framing, lzma, packed: tool(&command, &plain), plain, reset_spacing: RESET_SPACING }
    }

    /// Its LZMA has no end marker, and its LZMA2 keeps the model across stored chunks.
    fn by_7zz(framing: Framing, lzma: Lzma, plain: Vec<u8>) -> Self {
        let (Lzma { dictionary, lc, lp, pb, .. }, directory) = (lzma, tempfile::tempdir().unwrap());
        let method = format!("{framing:?}:d={dictionary}b:lc={lc}:lp={lp}:pb={pb}");
        let script =
            format!("cat >plain && 7zz a -bso0 -bsp0 -mhc=off -mf=off -m0={method} a.7z plain && cat a.7z");
        let archive = tool(&format!("cd '{}' && {script}", directory.path().display()), &plain);
        let length = Bytes(&archive[12..]).u64().unwrap() as usize;
        Self { framing, lzma, plain, packed: archive[32..32 + length].to_vec(), reset_spacing: RESET_SPACING }
    }

    /// Divides and splices as a save does. `check` is given the bytes of copied stretches too.
    fn run(
        &self,
        pieces: &[SplicePiece],
        mut fresh: &[u8],
        cores: usize,
        check: &mut (dyn Write + Send),
    ) -> Result<Vec<u8>> {
        let mut packed = Vec::new();
        for stretch in self.divide(pieces)? {
            let old_packed = slice(&self.packed, &stretch.packed);
            let Some(edits) = &stretch.edits else {
                packed.extend(old_packed);
                check.write_all(slice(&self.plain, &stretch.old))?;
                continue;
            };
            let splice = Splice {
                framing: self.framing,
                old: self.lzma,
                window: slice(&self.plain, &edits.window),
                old_size: stretch.old.end - edits.window.start,
                pieces: &edits.pieces,
                search: Lzma::default(),
                reset_spacing: self.reset_spacing,
                cores: &Cores::new(cores),
            };
            splice.run(Box::new(Cursor::new(old_packed.to_vec())), &mut fresh, &mut packed, check)?;
        }
        packed.extend((self.framing == Framing::Lzma2).then_some(END_OF_STREAM));
        Ok(packed)
    }

    fn divide(&self, pieces: &[SplicePiece]) -> Result<Vec<Stretch>> {
        let packed = Source::of_bytes(&self.packed).stream(0..self.packed.len() as u64);
        divide(self.framing, &self.lzma, &packed, self.plain.len() as u64, pieces)
    }

    /// Splices, and checks that the result holds what it should.
    #[track_caller]
    fn edit(&self, pieces: &[SplicePiece], fresh: &[u8]) -> Self {
        let (mut plain, mut unused, mut checked) = (Vec::new(), fresh, Vec::new());
        for piece in pieces {
            plain.extend_from_slice(match piece {
                Keep(range) => &self.plain[range.start as usize..range.end as usize],
                New(count) => unused.split_off(..*count as usize).unwrap(),
            });
        }
        let packed = self.run(pieces, fresh, 1 + plain.len() % 2, &mut checked).unwrap();
        assert!(checked == plain, "the check saw other bytes");
        assert_gives(decode(&coder(self.framing, self.lzma), &packed, plain.len()), &plain);
        Self { plain, packed, ..*self }
    }

    /// Replaces `range` with `fresh`.
    #[track_caller]
    fn replace(&self, range: Range<u64>, fresh: &[u8]) -> Self {
        self.edit(
            &[Keep(0..range.start), New(fresh.len() as u64), Keep(range.end..self.plain.len() as u64)],
            fresh,
        )
    }

    #[track_caller]
    fn edit_at_random(&self, rng: &mut Rng) -> Self {
        let size = self.plain.len() as u64;
        let mut cuts: Vec<u64> = (0..1 << rng.u32(..8)).map(|_| rng.u64(..=size)).chain([0, size]).collect();
        cuts.sort_unstable();
        let (mut pieces, mut fresh) = (Vec::new(), Vec::new());
        for (index, &cut) in cuts.iter().enumerate() {
            if rng.u8(..3) == 0 {
                let most = (400_000 / cuts.len()) >> rng.u32(..12);
                let (count, copied) = (rng.usize(..=most), &self.plain[rng.usize(..=self.plain.len())..]);
                let bytes =
                    if rng.bool() { mixture(rng, count) } else { copied[..count.min(copied.len())].to_vec() };
                pieces.push(New(bytes.len() as u64));
                fresh.extend(bytes);
            }
            if let Some(&next) = cuts.get(index + 1)
                && rng.u8(..4) > 0
            {
                pieces.push(Keep(next.min(cut + rng.u64(..3))..next));
            }
        }
        self.edit(&pieces, &fresh)
    }

    /// Each LZMA2 chunk's header, decoded range and packed bytes.
    fn chunks(&self) -> Vec<(ChunkHeader, Range<u64>, &[u8])> {
        let (mut bytes, mut chunks, mut start) = (Bytes(&self.packed), Vec::new(), 0);
        while let Some(header) = ChunkHeader::parse(&mut bytes).unwrap() {
            let end = start + u64::from(header.decoded);
            chunks.push((header, start..end, bytes.take(header.packed).unwrap()));
            start = end;
        }
        chunks
    }

    #[track_caller]
    fn assert_near_fresh_size(&self, percent: usize) {
        let fresh = Self::new(self.framing, self.lzma, self.plain.clone()).packed.len();
        assert!(self.packed.len() * 100 <= fresh * (100 + percent), "{} against {fresh}", self.packed.len());
    }
}

fn random_lzma(rng: &mut Rng, max_literal_bits: u8) -> Lzma {
    let lp = rng.u8(..=4);
    let lc = rng.u8(..=(max_literal_bits - lp).min(8));
    Lzma {
        lc,
        lp,
        pb: rng.u8(..=4),
        optimal: rng.bool(),
        ..with_dictionary(rng.u32(2..=3) << rng.u32(11..18))
    }
}

fn survives_random_edits(
    seeds: Range<u64>,
    make: fn(Framing, Lzma, Vec<u8>) -> Stream,
    max_literal_bits: u8,
) {
    for seed in seeds {
        println!("seed {seed}");
        let (rng, framing) = (&mut Rng::with_seed(seed), FRAMINGS[seed as usize % 2]);
        let lzma = random_lzma(rng, if framing == Framing::Lzma { max_literal_bits } else { 4 });
        let size = 1 + (rng.usize(..400_000) >> [0, 0, 4, 14][rng.usize(..4)]);
        make(framing, lzma, mixture(rng, size)).edit_at_random(rng).edit_at_random(rng);
    }
}

#[test]
fn edits_its_own_streams() {
    survives_random_edits(0..24, Stream::new, 12);
}

#[test]
fn an_end_marker_is_kept_and_never_added() {
    let plain = text(&mut Rng::with_seed(1), 600_000);
    for end_marker in [false, true] {
        let old =
            Stream::new(Framing::Lzma, Lzma { end_marker, optimal: false, ..Lzma::default() }, plain.clone());
        for removed in [0..0, 10..20, 1000..600_000, 0..600_000] {
            let new = old.replace(removed, b"new");
            // Without a size, xz succeeds only if it meets a marker.
            let verdict = tool("xz -dq --format=raw --lzma1=dict=1MiB >/dev/null 2>&1; echo $?", &new.packed);
            assert_eq!(verdict, if end_marker { b"0\n" } else { b"1\n" });
        }
    }
}

#[test]
fn edits_streams_from_xz() {
    survives_random_edits(100..110, Stream::by_xz, 4);
}

#[test]
fn edits_streams_from_7zz() {
    survives_random_edits(200..216, Stream::by_7zz, 12);
}

#[test]
fn follows_resets_stored_chunks_and_new_properties() {
    let rng = &mut Rng::with_seed(1);
    let mut whole = Stream::new(Framing::Lzma2, with_dictionary(1 << 20), Vec::new());
    for make in [Stream::new, Stream::by_7zz, Stream::new] {
        let plain = [text(rng, 9000), noise(rng, 140_000), text(rng, 9000)].concat();
        let part = make(Framing::Lzma2, random_lzma(rng, 4), plain);
        assert!(part.chunks().iter().any(|(header, ..)| header.is_stored()));
        whole.packed.pop();
        whole.packed.extend(part.packed);
        whole.plain.extend(part.plain);
    }
    let boundaries = whole.chunks().into_iter().map(|(_, range, _)| range.end);
    for boundary in boundaries {
        whole.replace(boundary..boundary, b"at a boundary");
    }
    for _ in 0..4 {
        whole.edit_at_random(rng);
    }
}

#[test]
fn follows_new_properties_within_one_dictionary() {
    let (plain, mut window) = (b"abcd".repeat(600), window::Window::default());
    window.bytes.extend(&plain);
    let mut writer =
        writer::SymbolWriter::new(Framing::Lzma2, &Lzma::default(), ResetSchedule::new(RESET_SPACING, 0));
    for (lc, lp, pb) in [(0, 4, 0), (4, 0, 4), (1, 1, 1)] {
        writer.reset_state(&window, Lzma { lc, lp, pb, ..Lzma::default() });
        let symbols =
            [model::Symbol::literals(100), model::Symbol { length: 100, distance: 40, rep: Some(0) }];
        writer.encode(&window, &symbols.repeat(4));
    }
    writer.finish(&window, false);
    let old = Stream {
        plain,
        packed: writer.take_packed(),
        ..Stream::new(Framing::Lzma2, Lzma::default(), Vec::new())
    };
    let models =
        |stream: &Stream| stream.chunks().iter().map(|(header, ..)| header.props_byte).collect::<Vec<_>>();
    assert_eq!(models(&old.replace(5..8, b"x")), models(&old));
}

#[test]
fn takes_thousands_of_pieces_or_none() {
    for framing in FRAMINGS {
        let old = Stream::new(framing, Lzma::default(), text(&mut Rng::with_seed(2), 100_000));
        let pieces: Vec<_> =
            (0..5000).flat_map(|index| [Keep(index * 20..index * 20 + 17), New(1)]).collect();
        old.edit(&pieces, &[b'!'; 5000]).edit(&[], &[]).edit(&[New(2)], b"ab");
    }
}

#[test]
fn splits_chunks_that_hold_too_many_decoded_bytes() {
    let old =
        Stream::new(Framing::Lzma2, Lzma { optimal: false, ..with_dictionary(1 << 20) }, vec![7; 3 << 20]);
    assert!(old.replace(1..2, &vec![7; 3 << 19]).packed.len() < 1000);
}

#[test]
fn a_twin_stays_small_without_its_original() {
    let rng = &mut Rng::with_seed(3);
    for (framing, size) in [(Framing::Lzma, 20_000), (Framing::Lzma2, 150_000)] {
        let (file, other) = (text(rng, size), text(rng, 30_000));
        let old = Stream::new(framing, Lzma::default(), [&file[..], &other, &file, &file].concat());
        old.replace(0..size as u64, &[]).assert_near_fresh_size(4);
    }
}

#[test]
fn new_bytes_match_old_ones_near_and_far() {
    let rng = &mut Rng::with_seed(4);
    let old = Stream::new(Framing::Lzma2, Lzma::default(), [noise(rng, 70_000), vec![0; 400_000]].concat());
    for (at, count) in [(70_000, 70_000), (470_000, 70_000), (470_000, 500)] {
        assert!(old.replace(at..at, &old.plain[..count]).packed.len() < old.packed.len() + 300);
    }
}

#[test]
fn stores_an_incompressible_insertion() {
    let rng = &mut Rng::with_seed(5);
    let old = Stream::new(Framing::Lzma2, with_dictionary(64 << 10), text(rng, 20_000));
    let new = old.replace(10_000..10_000, &noise(rng, 400_000));
    let stored = new.chunks().into_iter().filter(|(header, ..)| header.is_stored());
    assert!(stored.map(|(header, ..)| header.decoded).sum::<u32>() > 300_000);
}

#[test]
fn copies_chunks_that_no_edit_reaches() {
    let rng = &mut Rng::with_seed(6);
    let digits = noise(rng, 600_000).iter().map(|byte| byte & 127).collect();
    let lzma = Lzma { chunk: Some(150_000), optimal: false, ..with_dictionary(4096) };
    let old = Stream::new(Framing::Lzma2, lzma, digits);
    let new = old.edit(&[Keep(0..140_000), Keep(140_001..310_000), New(1), Keep(310_000..600_000)], b"x");
    let new_chunks = new.chunks();
    for (_, range, packed) in old.chunks() {
        let is_reached = (140_001..=150_000).contains(&range.end) || (310_001..=450_000).contains(&range.end);
        assert_eq!(new_chunks.iter().any(|(.., new)| *new == packed), !is_reached, "{range:?}");
    }
    let resets = new_chunks.iter().filter(|(header, ..)| header.props_byte.is_some());
    assert_eq!(resets.map(|(_, range, _)| range.start).collect::<Vec<_>>(), [0, 149_999, 299_999, 450_000]);
}

#[test]
fn leaves_nothing_of_removed_bytes() {
    let old = Stream::new(Framing::Lzma2, Lzma::default(), noise(&mut Rng::with_seed(7), 200_000));
    for start in [0, 100_000, 199_984] {
        let secret = &old.plain[start..start + 16];
        let holds_secret =
            |stream: &Stream| stream.packed.windows(4).any(|part| secret.windows(4).any(|own| own == part));
        assert!(holds_secret(&old));
        assert!(!holds_secret(&old.replace(start as u64..start as u64 + 16, &[])));
    }
    // What is written must not depend on the removed bytes, even where they are compressed.
    let rest = text(&mut Rng::with_seed(8), 5000);
    for framing in FRAMINGS {
        let without = |secret: u8| Stream::new(framing, Lzma::default(), [&rest[..], &[secret; 50]].concat());
        assert_eq!(without(1).replace(5000..5050, &[]).packed, without(2).replace(5000..5050, &[]).packed);
    }
}

#[test]
fn damage_is_an_error_or_shows_in_the_check() {
    let rng = &mut Rng::with_seed(9);
    let pieces = [Keep(0..1000), New(1), Keep(1100..6000)];
    for framing in FRAMINGS {
        let whole = Stream::new(framing, with_dictionary(4096), text(rng, 6000));
        for round in 0..300 {
            let (mut broken, at) =
                (whole.clone(), rng.usize(..if round % 3 == 0 { 12 } else { whole.packed.len() - 12 }));
            let is_cut = round % 4 == 0;
            if is_cut {
                broken.packed.truncate(at)
            } else {
                broken.packed[at] ^= 1 << rng.u8(..8)
            }
            let mut checked = Vec::new();
            match broken.run(&pieces, b"x", 1 + round % 2, &mut checked) {
                Err(error) if is_cut => assert_eq!(error.cause, Cause::Truncated),
                Err(error) => assert!(error.is_damage(), "{error}"),
                Ok(_) if is_cut => panic!("a stream cut at {at} passed"),
                Ok(packed) => assert_gives(decode(&coder(framing, whole.lzma), &packed, 5901), &checked),
            }
        }
    }
}

#[test]
fn failures_of_the_caller_stop_it() {
    struct Refusing;
    impl Write for Refusing {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            Err(Error::new(Cause::Conflict, "no").into())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let old = Stream::new(Framing::Lzma, Lzma { optimal: false, ..with_dictionary(4096) }, vec![0; 6 << 20]);
    for cores in [1, 2] {
        let cause = |pieces: &[SplicePiece], check: &mut (dyn Write + Send)| {
            old.run(pieces, b"", cores, check).unwrap_err().cause
        };
        assert_eq!(cause(&[Keep(1..6 << 20)], &mut Refusing), Cause::Conflict);
        assert_eq!(cause(&[New(1), Keep(1..6 << 20)], &mut io::sink()), Cause::Truncated);
        assert_eq!(cause(&[Keep(5..9), Keep(8..10)], &mut io::sink()), Cause::Usage);
    }
}
