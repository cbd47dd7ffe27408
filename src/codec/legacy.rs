//! Zip's methods from before Deflate: Shrink, Reduce and Implode. They are only read.
//!
//! None of them marks its end, so each is told the size to decode.

use compcol::{Decoder, Status, zip_implode, zip_reduce, zip_shrink};

use super::Input;
use super::pump::{BufferDecoder, StepResult, pump};
use crate::base::error::{Error, Result};

/// Decodes method 6 (APPNOTE 5.3), with a window of 8 KiB or 4 KiB, and three trees or two.
pub fn implode_decoder(large_window: bool, literal_tree: bool, input: Input, size: u64) -> Input {
    pump(input, Legacy(zip_implode::Decoder::raw(large_window, literal_tree, size)))
}

/// Decodes method 1 (APPNOTE 5.1), a form of LZW.
pub fn shrink_decoder(input: Input, size: u64) -> Input {
    pump(input, Legacy(zip_shrink::Decoder::raw(size)))
}

/// Decodes methods 2 to 5 (APPNOTE 5.2), which have the compression factors 1 to 4.
pub fn reduce_decoder(factor: u8, input: Input, size: u64) -> Result<Input> {
    Ok(pump(input, Legacy(zip_reduce::Decoder::raw(factor, size).map_err(convert_error)?)))
}

/// Adapts one of compcol's decoders to [`BufferDecoder`].
struct Legacy<D>(D);

impl<D: Decoder + Send + 'static> BufferDecoder for Legacy<D> {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        // These decoders buffer all that they are offered, so they get input only once they run dry.
        let mut result = self.0.decode(&[], output);
        if result
            .as_ref()
            .is_ok_and(|(progress, status)| progress.written == 0 && *status != Status::StreamEnd)
        {
            result = match input {
                [] => self.0.finish(output),
                _ => self.0.decode(&input[..input.len().min(1024)], output),
            };
        }
        match result {
            Ok((progress, status)) => StepResult {
                consumed: progress.consumed,
                produced: progress.written,
                ended: Ok(status == Status::StreamEnd),
            },
            Err(error) => StepResult { consumed: 0, produced: 0, ended: Err(convert_error(error)) },
        }
    }
}

fn convert_error(error: compcol::Error) -> Error {
    match error {
        compcol::Error::UnexpectedEnd => Error::truncated("compressed data ends too early"),
        _ => Error::damaged("compressed data is damaged"),
    }
}

/// No tool writes these methods any more, so the streams are built here, from the APPNOTE.
#[cfg(test)]
mod tests {
    use std::collections::{BTreeSet, HashMap};

    use fastrand::Rng;

    use super::{BufferDecoder, Legacy, zip_reduce};
    use crate::base::error::Cause;
    use crate::codec::Coder;
    use crate::codec::testing::{assert_gives, check_with_7zz, decode, mixture, text, with_bit_flipped};

    /// A bit writer: the bytes, and the number of bits in them. The low bit of a byte comes first.
    #[derive(Default)]
    struct Bits(Vec<u8>, usize);

    impl Bits {
        fn put(&mut self, value: usize, count: usize) -> &mut Self {
            for bit in 0..count {
                self.0.resize(self.1 / 8 + 1, 0);
                self.0[self.1 / 8] |= ((value >> bit & 1) as u8) << (self.1 % 8);
                self.1 += 1;
            }
            self
        }
    }

    /// Checks that `packed` decodes to `plain`, and what a cut and some flipped bits do.
    fn check(coder: &Coder, packed: &[u8], plain: &[u8], rng: &mut Rng) {
        assert_gives(decode(coder, packed, plain.len()), plain);
        let (decoded, ended) = decode(coder, &packed[..packed.len() - 100], plain.len());
        assert!(!decoded.is_empty() && plain.starts_with(&decoded));
        assert_eq!(ended.unwrap_err().cause, Cause::Truncated);
        for _ in 0..20 {
            let damaged = with_bit_flipped(packed, rng.usize(..8 * packed.len()) >> rng.u32(..10));
            let (decoded, ended) = decode(coder, &damaged, plain.len());
            assert!(ended.is_err() || decoded.len() == plain.len());
        }
    }

    /// Appends a match to `plain`. Before the start of the data there are zeros.
    fn repeat(plain: &mut Vec<u8>, distance: usize, len: usize) {
        for _ in 0..len {
            plain.push(plain.len().checked_sub(distance).map_or(0, |from| plain[from]));
        }
    }

    #[test]
    fn input_is_taken_only_as_output_needs_it() {
        // Zeros are empty follower sets, and then literals.
        let mut decoder = Legacy(zip_reduce::Decoder::raw(4, 1 << 30).unwrap());
        let consumed: usize =
            (0..100).map(|_| decoder.decode_step(&[0; 32 << 10], &mut [0; 10]).consumed).sum();
        assert!((1000..5000).contains(&consumed), "{consumed}");
    }

    #[test]
    fn shrink_widens_its_codes_and_clears_its_leaves() {
        let rng = &mut Rng::with_seed(1);
        let plain = [text(rng, 60_000), mixture(rng, 40_000)].concat();
        let (mut bits, mut width, mut clears) = (Bits::default(), 9, 0);
        let (mut codes, mut free) = (HashMap::new(), BTreeSet::from_iter(257..8192));
        let mut code = usize::from(plain[0]);
        for next in plain[1..].iter().copied().map(Some).chain([None]) {
            if let Some(&longer) = codes.get(&(code, next)) {
                code = longer;
                continue;
            }
            while code >> width != 0 {
                bits.put(256, width).put(1, width);
                width += 1;
            }
            bits.put(code, width);
            if free.is_empty() {
                bits.put(256, width).put(2, width);
                let prefixes: BTreeSet<_> = codes.keys().map(|&(prefix, _)| prefix).collect();
                free.extend(codes.extract_if(|_, code| !prefixes.contains(code)).map(|(_, code)| code));
                clears += 1;
            }
            codes.insert((code, next), free.pop_first().unwrap());
            code = next.unwrap_or(0).into();
        }
        assert!(clears > 1);
        check_with_7zz(1, 0, &bits.0, &plain);
        check(&Coder::Shrink, &bits.0, &plain, rng);
    }

    #[test]
    fn reduce_decodes_at_every_factor() {
        const ESCAPE: usize = 144;
        let rng = &mut Rng::with_seed(2);
        for factor in 1..=4 {
            let (mut plain, mut escaped, longest) = (Vec::new(), Vec::new(), 255 >> factor);
            for _ in 0..2000 {
                if rng.u8(..4) > 0 {
                    let byte = rng.usize(130..150);
                    plain.push(byte as u8);
                    escaped.extend([byte].into_iter().chain((byte == ESCAPE).then_some(0)));
                    continue;
                }
                let (back, len) = (rng.usize(..256 << factor), rng.usize(1..longest + 50));
                repeat(&mut plain, back + 1, len + 3);
                escaped.extend([ESCAPE, back >> 8 << (8 - factor) | len.min(longest)]);
                escaped.extend(len.checked_sub(longest).into_iter().chain([back & 255]));
            }
            let followers = |byte: usize| 130..130 + byte % 33;
            let mut bits = Bits::default();
            for set in (0..256).rev().map(followers) {
                set.clone().fold(bits.put(set.len(), 6), |bits, follower| bits.put(follower, 8));
            }
            for (last, byte) in [0].into_iter().chain(escaped.clone()).zip(escaped) {
                match followers(last) {
                    set if set.is_empty() => bits.put(byte, 8),
                    set if !set.contains(&byte) => bits.put(1, 1).put(byte, 8),
                    set => bits.put(0, 1).put(byte - set.start, ((set.len() - 1) | 1).ilog2() as usize + 1),
                };
            }
            check(&Coder::Reduce { factor }, &bits.0, &plain, rng);
        }
    }

    #[test]
    fn implode_decodes_with_every_window_and_tree() {
        let rng = &mut Rng::with_seed(3);
        for (large_window, literal_tree) in [(false, false), (false, true), (true, false), (true, true)] {
            let (mut plain, mut bits) = (Vec::new(), Bits::default());
            // In a tree whose codes are all as long, a symbol's code is its complement, high bit first.
            let code = |symbol: usize, len: u32| (!symbol).reverse_bits() >> (usize::BITS - len);
            for len in literal_tree.then_some(8).into_iter().chain([6, 6]) {
                let runs = (1 << len) / 16;
                (0..runs).fold(bits.put(runs - 1, 8), |bits, _| bits.put(0xf0 | (len - 1), 8));
            }
            let low_bits = 6 + usize::from(large_window);
            for _ in 0..2000 {
                if rng.u8(..4) > 0 {
                    let byte = rng.usize(..256);
                    plain.push(byte as u8);
                    bits.put(1, 1).put(if literal_tree { code(byte, 8) } else { byte }, 8);
                    continue;
                }
                let (back, len) = (rng.usize(..64 << low_bits), rng.usize(..100));
                repeat(&mut plain, back + 1, len + 2 + usize::from(literal_tree));
                bits.put(0, 1)
                    .put(back, low_bits)
                    .put(code(back >> low_bits, 6), 6)
                    .put(code(len.min(63), 6), 6);
                if len >= 63 {
                    bits.put(len - 63, 8);
                }
            }
            check_with_7zz(6, u16::from(large_window) << 1 | u16::from(literal_tree) << 2, &bits.0, &plain);
            check(&Coder::Implode { large_window, literal_tree }, &bits.0, &plain, rng);
        }
    }
}
