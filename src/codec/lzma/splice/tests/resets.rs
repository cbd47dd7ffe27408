//! Streams with many state resets, between which splices copy. Other programs judge the results.

use super::*;
use crate::base::bytes::Put;

impl Stream {
    /// LZMA2 with a state reset after nearly every chunk, which its splices keep up.
    fn with_many_resets(lzma: Lzma, plain: Vec<u8>) -> Self {
        let plain_stream = Self::new(Framing::Lzma2, lzma, plain);
        Self { reset_spacing: 1, ..plain_stream }.replace(0..1, b"!")
    }

    /// The decoded offsets at which an LZMA chunk resets the state.
    fn resets(&self) -> Vec<u64> {
        let resetting = self.chunks().into_iter().filter(|(header, ..)| header.props_byte.is_some());
        resetting.map(|(_, range, _)| range.start).collect()
    }

    /// How many old bytes it takes coding again to replace `range` with `len` new ones.
    fn cost_of(&self, range: Range<u64>, len: u64) -> u64 {
        let stretches =
            self.divide(&[Keep(0..range.start), New(len), Keep(range.end..self.plain.len() as u64)]);
        let edited = stretches.unwrap().into_iter().filter(|stretch| stretch.edits.is_some());
        edited.map(|stretch| stretch.old.end - stretch.old.start).sum()
    }

    /// The stream as the one block of an xz file, with a CRC32.
    fn as_xz(&self) -> Vec<u8> {
        let with_crc = |bytes: &[u8]| [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat();
        let padded = |bytes: &[u8]| [bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat();
        let mut index = vec![0, 1];
        index.put_varint(12 + self.packed.len() as u64 + 4).put_varint(self.plain.len() as u64);
        let index = with_crc(&padded(&index));
        let footer = [&(index.len() as u32 / 4 - 1).to_le_bytes()[..], &[0, 1]].concat();
        let mut file = b"\xfd7zXZ\0".to_vec();
        file.put(&with_crc(&[0, 1])).put(&with_crc(&[2, 0, 0x21, 1, self.lzma.lzma2_property(), 0, 0, 0]));
        file.put(&padded(&self.packed)).put_u32(crc32fast::hash(&self.plain)).put(&index);
        file.put_u32(crc32fast::hash(&footer)).put(&footer).put(b"YZ");
        file
    }

    #[track_caller]
    fn assert_others_read_it(&self) {
        // bsdtar reads only archives, so it gets a stream with a member's header in front.
        let size = self.plain.len();
        let header = format!("printf '!<arch>\\nf/%14s%-12s%-6s%-6s%-8s%-10s`\\n' '' 0 0 0 644 {size}");
        let bsdtar =
            format!("({header} | xz; cat; printf '\\n' | head -c {} | xz) | bsdtar -xOf -", size % 2);
        let xz = self.as_xz();
        for reader in ["xz -d", "7zz e -txz -si -so", "busybox unxz", &bsdtar] {
            assert!(tool(reader, &xz) == self.plain, "{reader}");
        }
    }
}

/// Fills an LZMA2 chunk in 100 KB or so, with literals of every context and matches up to `dictionary` away.
fn far_reaching(rng: &mut Rng, len: usize, dictionary: u32) -> Vec<u8> {
    let (mut data, dictionary) = (noise(rng, 300), dictionary as usize);
    while data.len() < len {
        let count = rng.usize(1..40);
        data.extend(noise(rng, count).iter().map(|byte| byte & 0xe7));
        let distance = if rng.bool() { dictionary } else { rng.usize(1..=dictionary) }.min(data.len());
        for _ in 0..rng.usize(2..30) {
            data.push(data[data.len() - distance]);
        }
    }
    data
}

#[test]
fn what_follows_a_reset_is_copied_behind_a_shift_of_any_residue() {
    let rng = &mut Rng::with_seed(1);
    for (lc, lp, pb) in [(0, 4, 4), (3, 1, 0)] {
        let lzma = Lzma { lc, lp, pb, optimal: false, ..with_dictionary(4096) };
        let old = Stream::with_many_resets(lzma, far_reaching(rng, 400_000, 4096));
        let reset = old.resets()[1];
        let tail: Vec<_> = old.chunks().into_iter().filter(|(_, range, _)| range.start >= reset).collect();
        assert!(!tail.is_empty());
        for shift in 0..1 << lp.max(pb) {
            // The nearest edit that leaves the reset's window alone.
            let new = old.replace(reset - 4096 - 8..reset - 4096, &noise(rng, 1 + shift));
            let chunks = new.chunks();
            assert!(chunks.iter().rev().zip(tail.iter().rev()).all(|(new, old)| new.2 == old.2), "{shift}");
            new.assert_others_read_it();
        }
        assert_eq!(old.cost_of(reset - 4097..reset - 4096, 0), reset);
        assert!(old.cost_of(reset - 4096..reset - 4095, 0) > reset);
    }
}

#[test]
fn takes_edits_at_resets_and_around_their_windows() {
    for seed in 0..6 {
        println!("seed {seed}");
        let (rng, dictionary) = (&mut Rng::with_seed(seed), [4096, 6144, 192 << 10][seed as usize % 3]);
        let chunk = (seed % 2 == 1).then_some(330_000);
        let lzma = Lzma { dictionary, chunk, optimal: false, ..random_lzma(rng, 4) };
        let parts = [
            far_reaching(rng, 450_000, dictionary),
            noise(rng, 140_000),
            far_reaching(rng, 350_000, dictionary),
        ];
        let mut stream = Stream::with_many_resets(lzma, parts.concat());
        let mut copied = 0;
        for _ in 0..5 {
            let (size, chunks) = (stream.plain.len() as u64, stream.chunks());
            let place = |rng: &mut Rng| {
                let boundary =
                    chunks.get(rng.usize(..=chunks.len())).map_or(size, |(_, range, _)| range.start);
                let back = [0, 0, dictionary.into()][rng.usize(..3)];
                (boundary + [0, 1, 1, 2][rng.usize(..4)]).saturating_sub(back + 1).min(size)
            };
            let mut places: Vec<_> = (0..rng.u8(1..4)).map(|_| place(rng)).collect();
            places.sort_unstable();
            let (mut pieces, mut fresh, mut kept) = (Vec::new(), Vec::new(), 0);
            for place in places {
                let (removed, added) =
                    ([0, 1, 17, 120_000][rng.usize(..4)], [0, 1, 22, 70_000][rng.usize(..4)]);
                let start = if rng.bool() { place } else { place.saturating_sub(removed) }.max(kept);
                pieces.extend([Keep(kept..start), New(added)]);
                fresh.extend(mixture(rng, added as usize));
                kept = (start + removed).min(size);
            }
            pieces.push(Keep(kept..size));
            copied +=
                stream.divide(&pieces).unwrap().iter().filter(|stretch| stretch.edits.is_none()).count();
            stream = stream.edit(&pieces, &fresh);
            stream.assert_others_read_it();
        }
        assert!(copied > 0);
    }
}

#[test]
fn a_splice_leaves_resets_even_before_its_edit() {
    let lzma = Lzma { optimal: false, ..with_dictionary(4096) };
    let old = Stream::by_xz(Framing::Lzma2, lzma, far_reaching(&mut Rng::with_seed(2), 1_500_000, 4096));
    let size = old.plain.len() as u64;
    assert_eq!(old.cost_of(0..1, 0), size);
    let new = Stream { reset_spacing: 1, ..old }.replace(size..size, b"end");
    for place in [0, size / 2, size] {
        assert!(new.cost_of(place..place + 1, 5) < size / 4, "{place}");
    }
}

#[test]
fn a_removal_keeps_the_last_dictionary_reset_in_it() {
    let lzma = Lzma { chunk: Some(50_000), optimal: false, ..with_dictionary(1 << 20) };
    let old = Stream::new(Framing::Lzma2, lzma, text(&mut Rng::with_seed(3), 300_000));
    assert_eq!(old.replace(70_000..220_000, b"x").resets(), [0, 50_000, 70_001, 100_001]);
}

#[test]
fn fifty_rounds_pile_up_no_resets() {
    let rng = &mut Rng::with_seed(4);
    let lzma = Lzma { lc: 0, optimal: false, ..with_dictionary(32 << 10) };
    let fresh = Stream::new(Framing::Lzma2, lzma, far_reaching(rng, 1_200_000, 32 << 10));
    // An interval has to be longer than a chunk, as it is in earnest.
    let mut stream = Stream { reset_spacing: 120, ..fresh }.replace(0..1, b"!");
    let resets = stream.resets().len();
    assert!(resets > 2, "{resets}");
    for _ in 0..50 {
        let (start, added) = (rng.u64(..stream.plain.len() as u64 - 500), rng.usize(..1500));
        stream = stream.replace(start..start + rng.u64(..500), &text(rng, added));
    }
    assert!(stream.resets().len() <= resets, "{:?}, from {resets}", stream.resets());
    stream.assert_near_fresh_size(2);
}
