//! The decoder against liblzma, on sound, cut and damaged streams, and from its own checkpoints.

use std::io::Cursor;

use fastrand::Rng;
use parking_lot::Mutex;

use super::*;
use crate::base::error::Cause;
use crate::codec::Coder;
use crate::codec::testing::{
    self, Decoded, Trickle, assert_gives, drain, mixture, text, tool, with_bit_flipped,
};

/// A stream that xz has made.
struct Sample {
    framing: Framing,
    lzma: Lzma,
    packed: Vec<u8>,
    plain: Vec<u8>,
}

impl Sample {
    fn new(framing: Framing, dictionary: u32, plain: Vec<u8>, rng: &mut Rng) -> Self {
        let (lc, pb) = (rng.u8(..=4), rng.u8(..=4));
        let (lp, filter) = (rng.u8(..=4 - lc), if framing == Framing::Lzma { "lzma1" } else { "lzma2" });
        let options = format!("preset={},dict={dictionary},lc={lc},lp={lp},pb={pb}", rng.u8(..7));
        let packed = tool(&format!("xz -q --format=raw --{filter}={options}"), &plain);
        Self { framing, lzma: Lzma { dictionary, lc, lp, pb, ..Lzma::default() }, packed, plain }
    }

    fn open(&self, packed: &[u8], from: &Restart) -> Result<Decoder> {
        let rest = Cursor::new(packed[from.packed as usize..].to_vec());
        let input = Box::new(Trickle(rest, Rng::with_seed(packed.len() as u64)));
        Decoder::new(self.framing, &self.lzma, input, self.plain.len() as u64, from)
    }

    fn ours(&self, packed: &[u8]) -> Decoded {
        drain(self.open(packed, &Restart::default()), packed.len())
    }

    fn liblzma(&self, packed: &[u8]) -> Decoded {
        let coder =
            if self.framing == Framing::Lzma { Coder::Lzma(self.lzma) } else { Coder::Lzma2(self.lzma) };
        testing::decode(&coder, packed, self.plain.len())
    }

    /// Decodes all of it, and returns a checkpoint from wherever the decoder offers one.
    fn checkpoints(&self) -> Vec<Restart> {
        let recorder = Arc::new(Everywhere::default());
        let decoder = self.open(&self.packed, &Restart::default()).unwrap();
        assert_gives(drain(Ok(decoder.recording(recorder.clone(), u64::MAX.into())), 1), &self.plain);
        std::mem::take(&mut recorder.0.lock())
    }
}

#[derive(Default)]
struct Everywhere(Mutex<Vec<Restart>>);

impl Recorder for Everywhere {
    fn room_at(&self, _: &Restart) -> Option<u64> {
        Some(u64::MAX)
    }

    fn record(&self, point: Restart, _: Restart) {
        self.0.lock().push(point);
    }
}

const FRAMINGS: [Framing; 2] = [Framing::Lzma, Framing::Lzma2];

#[test]
fn it_reads_what_xz_writes() {
    let rng = &mut Rng::with_seed(1);
    for framing in FRAMINGS {
        for (len, dictionary) in [(0, 4096), (1, 4096), (300, 1 << 20), (200_000, 4096), (400_000, 100_001)] {
            let sample = Sample::new(framing, dictionary, mixture(rng, len), rng);
            assert_gives(sample.ours(&sample.packed), &sample.plain);
        }
    }
}

#[test]
fn an_end_marker_ends_a_stream_of_unknown_size() {
    let rng = &mut Rng::with_seed(2);
    let Sample { lzma, packed, plain, .. } = Sample::new(Framing::Lzma, 4096, text(rng, 9000), rng);
    let decoder =
        Decoder::new(Framing::Lzma, &lzma, Box::new(Cursor::new(packed)), u64::MAX, &Restart::default());
    assert_gives(drain(decoder, 1), &plain);
}

#[test]
fn a_cut_gives_what_liblzma_gives() {
    let rng = &mut Rng::with_seed(3);
    for framing in FRAMINGS {
        let sample = Sample::new(framing, 4096, text(rng, 1000), rng);
        for cut in 0..sample.packed.len() {
            let ((ours, ended), (theirs, _)) =
                (sample.ours(&sample.packed[..cut]), sample.liblzma(&sample.packed[..cut]));
            // liblzma fetches a symbol's last byte only for the next, so it may be a symbol ahead.
            assert!(theirs.starts_with(&ours) && theirs.len() - ours.len() <= 273, "{framing:?} at {cut}");
            assert!(ended.map_or_else(|error| error.cause == Cause::Truncated, |()| ours == sample.plain));
        }
    }
}

#[test]
fn damage_gives_what_liblzma_gives() {
    let rng = &mut Rng::with_seed(4);
    for framing in FRAMINGS {
        let sample =
            Sample::new(framing, 4096, [text(rng, 3000), vec![7; 2000], text(rng, 500)].concat(), rng);
        let bits = 8 * sample.packed.len();
        for bit in (0..100).chain(bits - 100..bits).chain((0..300).map(|_| rng.usize(..bits))) {
            let damaged = with_bit_flipped(&sample.packed, bit);
            let ((ours, our_end), (theirs, their_end)) = (sample.ours(&damaged), sample.liblzma(&damaged));
            assert!(
                ours.iter().zip(&theirs).all(|(ours, theirs)| ours == theirs),
                "{framing:?} at bit {bit}"
            );
            assert_eq!(our_end.is_ok(), their_end.is_ok(), "{framing:?} at bit {bit}");
            assert!(our_end.map_or_else(|error| error.is_damage(), |()| ours == theirs));
        }
    }
}

#[test]
fn each_checkpoint_leads_to_the_rest() {
    let rng = &mut Rng::with_seed(5);
    let mut samples = Vec::new();
    for framing in FRAMINGS {
        for dictionary in [4096, 70_000, 300_000, 4 << 20] {
            samples.push(Sample::new(framing, dictionary, mixture(rng, 900_000), rng));
        }
    }
    // With a dictionary reset in reach of the first checkpoint.
    let [mut joined, second] =
        [300_001, 400_000].map(|len| Sample::new(Framing::Lzma2, 70_000, text(rng, len), rng));
    joined.packed.pop();
    joined.packed.extend(second.packed);
    joined.plain.extend(second.plain);
    for sample in samples.iter().chain([&joined]) {
        let checkpoints = sample.checkpoints();
        assert!(!checkpoints.is_empty());
        for point in checkpoints {
            assert!(CHECKPOINT_GRID - point.decoded % CHECKPOINT_GRID <= LEAD);
            assert_gives(
                drain(sample.open(&sample.packed, &point), 1),
                &sample.plain[point.decoded as usize..],
            );
        }
    }
}

#[test]
fn a_checkpoint_keeps_only_what_is_used_of_its_window() {
    let rng = &mut Rng::with_seed(6);
    let mut plain = testing::noise(rng, 300_000);
    plain.extend_from_within(1000..21_000);
    let sizes: Vec<_> = Sample::new(Framing::Lzma, 1 << 20, plain, rng)
        .checkpoints()
        .iter()
        .map(|point| point.state.len())
        .collect();
    assert!(matches!(sizes[..], [20_000..40_000]), "{sizes:?}");
}

#[test]
fn no_state_makes_it_panic() {
    let rng = &mut Rng::with_seed(7);
    for framing in FRAMINGS {
        let sample = Sample::new(framing, 4096, text(rng, 262_000), rng);
        let point = sample.checkpoints().remove(0);
        for _ in 0..60 {
            let state = with_bit_flipped(&point.state, rng.usize(..8 * point.state.len())).into();
            let (_, ended) = drain(sample.open(&sample.packed, &Restart { state, ..point }), 1);
            assert!(ended.err().is_none_or(|error| error.is_damage()));
        }
        // The fields in front of the probabilities, which compression would hide from a flipped bit.
        let restored = || sample.open(&sample.packed, &point).unwrap();
        let fields = restored().stream.state.encode();
        for byte in 0..45 {
            let (mut decoder, bit) = (restored(), 8 * byte + rng.usize(..8));
            if let Ok(state) =
                state::State::parse(&with_bit_flipped(&fields, bit), decoder.stream.ring.history())
            {
                decoder.stream.state = state;
                assert!(drain(Ok(decoder.take(5000)), 1).1.err().is_none_or(|error| error.is_damage()));
            }
        }
    }
}
