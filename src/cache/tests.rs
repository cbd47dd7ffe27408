use fastrand::Rng;

use super::open_block::Need;
use super::*;
use crate::base::error::Error;
use crate::base::parallel::Cores;
use crate::codec::lzma::{Lzma, MatchFinder};
use crate::codec::ppmd::Ppmd;
use crate::codec::{Coder, EncodeContext};
use crate::graph::Graph;
use crate::source::Source;

/// One block of files that have checks.
struct Sample {
    block: Block,
    checks: Vec<Check>,
}

impl Blocks for Sample {
    fn count(&self) -> usize {
        1
    }

    fn range(&self, _: usize) -> Range<u64> {
        0..self.block.sizes[0]
    }

    fn block(&self, _: usize) -> Result<Block> {
        Ok(self.block.clone())
    }

    fn checks(&self, _: usize, range: Range<u64>) -> Vec<Check> {
        self.checks
            .iter()
            .filter(|check| check.range.start < range.end && range.start < check.range.end)
            .cloned()
            .collect()
    }
}

#[test]
fn whatever_the_order_and_the_damage_a_whole_file_is_right_or_an_error() {
    let mut random = Rng::with_seed(1);
    let data: Vec<u8> = (0..2_500_000).map(|_| random.u8(..16)).collect();
    let mut ends: Vec<u64> =
        (0..12).map(|_| random.u64(1..data.len() as u64)).chain([0, data.len() as u64]).collect();
    ends.sort_unstable();
    let bytes_of = |range: &Range<u64>| &data[range.start as usize..range.end as usize];
    let checks: Vec<Check> = ends
        .windows(2)
        .map(|pair| Check { range: pair[0]..pair[1], crc: crc32fast::hash(bytes_of(&(pair[0]..pair[1]))) })
        .collect();
    let lzma = Lzma { dictionary: 4096, optimal: false, match_finder: MatchFinder::Hc4, ..Lzma::default() };

    for coder in [Coder::Copy, Coder::Lzma(lzma), Coder::Lzma2(Lzma { chunk: Some(600_001), ..lzma })] {
        let (graph, mut packed, decoding) = (Graph::single(coder), [Vec::new()], DecodeContext::default());
        let encoding = EncodeContext { size: data.len() as u64, cores: &Cores::new(1), keys: &decoding.keys };
        let sizes = graph.encode(&mut &data[..], &mut packed, encoding).unwrap();
        for is_damaged in [false, true, true, true] {
            let mut packed = packed[0].clone();
            let flipped = random.usize(packed.len() / 3..packed.len() - 99);
            packed[flipped] ^= u8::from(is_damaged);
            let whole = 0..packed.len() as u64;
            let block = Block {
                graph: graph.clone(),
                source: Source::of_bytes(&packed),
                packed: vec![whole],
                sizes: sizes.clone(),
                digest: None,
            };
            let spill = random.bool().then(|| (tempfile::tempfile().unwrap(), 4 * CHUNK_SIZE));
            let decoded = Cache::new(3 * CHUNK_SIZE, spill, decoding.clone())
                .attach(Arc::new(Sample { block, checks: checks.clone() }));

            let mut order = checks.clone();
            random.shuffle(&mut order);
            let mut failures = Vec::new();
            for Check { range, .. } in order {
                let mut pieces: Vec<_> = range
                    .clone()
                    .step_by(200_000)
                    .map(|start| start..range.end.min(start + 200_000))
                    .collect();
                random.shuffle(&mut pieces);
                let is_right = |piece: &Range<u64>| {
                    let mut bytes = Vec::new();
                    decoded.read(piece.clone(), &mut bytes).map(|()| bytes == bytes_of(piece))
                };
                let results: Vec<_> = pieces.iter().map(is_right).collect();
                let has_wrong_bytes = results.iter().any(|result| matches!(result, Ok(false)));
                assert!(
                    !has_wrong_bytes
                        || (range.end - range.start > CHUNK_SIZE && results.last().unwrap().is_err()),
                    "{graph}: {range:?}"
                );
                failures.extend(results.iter().any(Result::is_err).then_some(range.start));
            }
            assert_eq!(failures.is_empty(), !is_damaged, "{graph}");
            assert!(!failures.contains(&0), "files before the damage stay readable");
        }
    }
}

#[test]
fn read_ahead_that_was_overtaken_does_not_start_over() {
    let data = vec![7; 10 * CHUNK_SIZE as usize];
    let (block, _) = encode(Coder::Lzma(Lzma::default()), &data);
    let cache = Cache::new(2 * CHUNK_SIZE, None, DecodeContext::default());
    let decoded = cache.attach(Arc::new(Sample { block, checks: Vec::new() }));
    decoded.read(8 * CHUNK_SIZE..8 * CHUNK_SIZE + 1, &mut Vec::new()).unwrap();

    let (evicted, reader) =
        (decoded.0.slices(0..5 * CHUNK_SIZE).collect::<Vec<_>>(), AtomicU64::new(4 * CHUNK_SIZE));
    for passed in &evicted[..4] {
        assert!(decoded.0.decode(passed, Need::UnlessPassed(&reader)).unwrap().is_empty());
    }
    assert_eq!(cache.stats().decoded_bytes, 9 * CHUNK_SIZE);
    assert_eq!(decoded.0.decode(&evicted[4], Need::UnlessPassed(&reader)).unwrap().len() as u64, CHUNK_SIZE);
}

/// Storage that is not cheap. It gives a few bytes at a time, and fails one read.
struct Flaky {
    bytes: Vec<u8>,
    /// The first read that reaches this offset fails.
    fails_at: AtomicU64,
}

impl crate::source::Storage for Flaky {
    fn len(&self) -> u64 {
        self.bytes[..].len() as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let len = buffer.len().min(100);
        if offset + len as u64 > self.fails_at.load(Relaxed) {
            self.fails_at.store(u64::MAX, Relaxed);
            return Err(Error::os(libc::ETIMEDOUT));
        }
        buffer[..len].copy_from_slice(&self.bytes[offset as usize..][..len]);
        Ok(len)
    }

    fn is_cheap(&self) -> bool {
        false
    }
}

/// Attaches one block with `data` as its only file.
fn attach_file(block: Block, data: &[u8]) -> Decoded {
    let checks = vec![Check { range: 0..data.len() as u64, crc: crc32fast::hash(data) }];
    Cache::new(4 * CHUNK_SIZE, None, DecodeContext::default()).attach(Arc::new(Sample { block, checks }))
}

/// Encodes `data`, and returns its block and the packed bytes.
fn encode(coder: Coder, data: &[u8]) -> (Block, Vec<u8>) {
    let (graph, mut packed, decoding) = (Graph::single(coder), [Vec::new()], DecodeContext::default());
    let encoding = EncodeContext { size: data.len() as u64, cores: &Cores::new(1), keys: &decoding.keys };
    let sizes = graph.encode(&mut &data[..], &mut packed, encoding).unwrap();
    let [packed] = packed;
    let whole = 0..packed.len() as u64;
    (Block { graph, source: Source::of_bytes(&packed), packed: vec![whole], sizes, digest: None }, packed)
}

#[test]
fn a_failure_of_the_source_is_not_remembered_as_damage() {
    let mut random = Rng::with_seed(1);
    let data: Vec<u8> = (0..5000).map(|_| random.u8(..16)).collect();
    let lzma = Lzma { dictionary: 4096, ..Lzma::default() };
    let ppmd = Ppmd { order: 6, memory: 1 << 20 };
    for coder in [
        Coder::Copy,
        Coder::Lzma(lzma),
        Coder::Lzma2(lzma),
        Coder::ZipLzma(lzma),
        Coder::Xz(lzma),
        Coder::Ppmd(ppmd),
        Coder::ZipPpmd(ppmd),
        Coder::Deflate(Default::default()),
        Coder::Deflate64(Default::default()),
        Coder::Gzip(Default::default()),
        Coder::Bzip2(Default::default()),
        Coder::Zstd { level: 1 },
        Coder::Delta { distance: 1 },
    ] {
        let (block, packed) = encode(coder, &data);
        let len = block.source.len();
        for fails_at in [0, len / 2, len - 1] {
            let source = Source::new(Flaky { bytes: packed.clone(), fails_at: fails_at.into() });
            let decoded = attach_file(Block { source, ..block.clone() }, &data);
            let case = format!("{} at {fails_at}", block.graph);
            let mut bytes = Vec::new();
            if let Err(error) = decoded.read(0..5000, &mut bytes) {
                assert_eq!(error.errno(), libc::ETIMEDOUT, "{case}: {error}");
                decoded.read(0..5000, &mut bytes).expect(&case);
            } else {
                // A decoder need not read its last byte.
                assert_eq!(fails_at, len - 1, "{case}");
            }
            assert!(bytes == data && decoded.first_damage().is_none(), "{case}");
        }
    }
}

#[test]
fn a_small_block_is_cheap_to_read_only_if_its_source_is_or_it_is_stored() {
    let (block, bytes) = encode(Coder::Copy, b"data");
    let decoded = attach_file(block.clone(), b"data");
    decoded.0.open_block(0).unwrap();
    assert!(decoded.is_cheap_to_read(0..4));

    let source = Source::new(Flaky { bytes, fails_at: u64::MAX.into() });
    let decoded = attach_file(Block { source, ..block }, b"data");
    assert!(!decoded.is_cheap_to_read(0..4));
    decoded.0.open_block(0).unwrap();
    assert!(!decoded.is_cheap_to_read(0..4));
    decoded.read(0..4, &mut Vec::new()).unwrap();
    assert!(decoded.is_cheap_to_read(0..4));
}

#[test]
fn checkpoints_move_with_copied_chunks_and_stay_behind_with_others() {
    use liblzma::stream::{Filters, LzmaOptions, Stream};

    let lzma = Lzma { dictionary: 64 << 10, ..Lzma::default() };
    let pack = |data: &[u8]| {
        let mut options = LzmaOptions::new_preset(0).unwrap();
        let stream =
            Stream::new_raw_encoder(Filters::new().lzma2(options.dict_size(lzma.dictionary))).unwrap();
        let mut packed = Vec::new();
        std::io::copy(&mut liblzma::read::XzEncoder::new_stream(data, stream), &mut packed).unwrap();
        packed
    };
    let attach = |packed: &[u8], data: &[u8]| {
        let whole = 0..packed.len() as u64;
        let block = Block::single(Coder::Lzma2(lzma), Source::of_bytes(packed), whole, data.len() as u64);
        let check = |(file, start): (&[u8], u64)| Check {
            range: start..start + file.len() as u64,
            crc: crc32fast::hash(file),
        };
        let checks = data.chunks(100_000).zip((0..).step_by(100_000)).map(check).collect();
        let cache = Cache::new(4 * CHUNK_SIZE, None, DecodeContext::default());
        let decoded = cache.attach(Arc::new(Sample { block, checks }));
        decoded.keep_checkpoints(None);
        (cache, decoded)
    };
    let cost_of_end = |(cache, decoded): &(Cache, Decoded), data: &[u8]| {
        let mut bytes = Vec::new();
        decoded.read(data.len() as u64 - 1000..data.len() as u64, &mut bytes).unwrap();
        assert!(data.ends_with(&bytes));
        cache.stats().decoded_bytes
    };
    let mut random = Rng::with_seed(1);
    let data: Vec<u8> =
        (0..25).flat_map(|_| (0..3001).map(|_| random.u8(..)).collect::<Vec<_>>().repeat(100)).collect();
    let packed = pack(&data);
    let old = attach(&packed, &data);
    assert_eq!(cost_of_end(&old, &data), data.len() as u64);

    // Seven bytes in front shift the position's low bits too.
    let (front, new_data) = (pack(b"shifted"), [b"shifted", &data[..]].concat());
    let new_packed = [&front[..front.len() - 1], &packed].concat();
    for (copied, is_carried) in [(packed.len(), true), (packed.len() / 3, false)] {
        let new = attach(&new_packed, &new_data);
        let copy = CopiedRange { old: 0, new: front.len() as u64 - 1, len: copied as u64 };
        new.1.inherit_checkpoints(&old.1, vec![copy], &Samples::default());
        assert_eq!(cost_of_end(&new, &new_data) < 4 << 20, is_carried);
    }
}
