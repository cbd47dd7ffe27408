use fastrand::Rng;

use super::open_block::Need;
use super::*;
use crate::base::parallel::Cores;
use crate::codec::lzma::{Lzma, MatchFinder};
use crate::codec::{Coder, Encoding};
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
    let part = |range: &Range<u64>| &data[range.start as usize..range.end as usize];
    let checks: Vec<Check> = ends
        .windows(2)
        .map(|pair| Check { range: pair[0]..pair[1], crc: crc32fast::hash(part(&(pair[0]..pair[1]))) })
        .collect();
    let lzma = Lzma { dictionary: 4096, optimal: false, match_finder: MatchFinder::Hc4, ..Lzma::default() };

    for coder in [Coder::Copy, Coder::Lzma(lzma), Coder::Lzma2(Lzma { chunk: Some(600_001), ..lzma })] {
        let (graph, mut packed, decoding) = (Graph::single(coder), [Vec::new()], Decoding::default());
        let encoding = Encoding { size: data.len() as u64, cores: &Cores::new(1), keys: &decoding.keys };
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
            let spill = random.bool().then(|| (tempfile::tempfile().unwrap(), 4 * CHUNK));
            let decoded = Cache::new(3 * CHUNK, spill, decoding.clone())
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
                    decoded.read(piece.clone(), &mut bytes).map(|()| bytes == part(piece))
                };
                let results: Vec<_> = pieces.iter().map(is_right).collect();
                let has_wrong_bytes = results.iter().any(|result| matches!(result, Ok(false)));
                assert!(
                    !has_wrong_bytes || (range.end - range.start > CHUNK && results.last().unwrap().is_err()),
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
    let data = vec![7; 10 * CHUNK as usize];
    let (graph, mut packed, decoding) =
        (Graph::single(Coder::Lzma(Lzma::default())), [Vec::new()], Decoding::default());
    let encoding = Encoding { size: data.len() as u64, cores: &Cores::new(1), keys: &decoding.keys };
    let sizes = graph.encode(&mut &data[..], &mut packed, encoding).unwrap();
    let whole = 0..packed[0].len() as u64;
    let block =
        Block { graph, source: Source::of_bytes(&packed[0]), packed: vec![whole], sizes, digest: None };
    let cache = Cache::new(2 * CHUNK, None, decoding);
    let decoded = cache.attach(Arc::new(Sample { block, checks: Vec::new() }));
    decoded.read(8 * CHUNK..8 * CHUNK + 1, &mut Vec::new()).unwrap();

    let (evicted, reader) = (decoded.0.slices(0..5 * CHUNK).collect::<Vec<_>>(), AtomicU64::new(4 * CHUNK));
    for passed in &evicted[..4] {
        assert!(decoded.0.decode(passed, Need::Before(&reader)).unwrap().is_empty());
    }
    assert_eq!(cache.stats().decoded_bytes, 9 * CHUNK);
    assert_eq!(decoded.0.decode(&evicted[4], Need::Before(&reader)).unwrap().len() as u64, CHUNK);
}
