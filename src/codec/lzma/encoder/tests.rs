//! What the encoder writes is decoded by liblzma or lzma-rust2, and compared with what `xz` writes.

use fastrand::Rng;

use super::ROUND_LEN;
use super::binary_tree::BinaryTrees;
use super::hash_chain::HashChains;
use super::hash_tables::HashTables;
use super::matches::{BATCH_LEN, MatchList, MatchSource};
use crate::codec::Coder;
use crate::codec::lzma::{Lzma, MatchFinder};
use crate::codec::testing::{assert_gives, check_with_7zz, decode, encode, mixture, noise, text, tool};

const FINDERS: [MatchFinder; 4] = [MatchFinder::Bt2, MatchFinder::Bt3, MatchFinder::Bt4, MatchFinder::Hc4];

fn every_search() -> impl Iterator<Item = Lzma> {
    let with = |match_finder| [false, true].map(|optimal| Lzma { match_finder, optimal, ..Lzma::default() });
    FINDERS.into_iter().flat_map(with)
}

#[track_caller]
fn round_trip(coder: &Coder, plain: &[u8], rng: &mut Rng) -> Vec<u8> {
    let packed = encode(coder, plain, rng);
    assert_gives(decode(coder, &packed, plain.len()), plain);
    packed
}

/// Near-copies of one record, as in a table: they call for rep matches and `lit_rep0` steps.
fn records(rng: &mut Rng, len: usize) -> Vec<u8> {
    let size = rng.usize(1..400);
    let mut data = noise(rng, size);
    while data.len() < len {
        data.push(if rng.usize(..24) == 0 { rng.u8(..) } else { data[data.len() - size] });
    }
    data.truncate(len);
    data
}

#[test]
fn any_parameters_give_the_data_back() {
    let rng = &mut Rng::with_seed(1);
    for search in every_search().collect::<Vec<_>>().repeat(16) {
        let (len, lp) = (rng.usize(..300_000) >> rng.u32(..6), rng.u8(..=4));
        let lzma = Lzma {
            dictionary: rng.u32(4096..200_000),
            lc: rng.u8(..=8) >> rng.u8(..3),
            lp,
            pb: rng.u8(..=4),
            fast_bytes: [5, 273, rng.u16(5..=273)][rng.usize(..3)],
            cycles: rng.u32(..3) * rng.u32(..20),
            ..search
        };
        let plain = match rng.u8(..3) {
            0 => mixture(rng, len),
            1 => records(rng, len),
            _ => (0..len / 4).map(|_| rng.u8(..2)).collect(),
        };
        let coder = if lzma.fits_liblzma() && rng.bool() { Coder::Lzma2(lzma) } else { Coder::Lzma(lzma) };
        round_trip(&coder, &plain, rng);
    }
}

#[test]
fn no_match_runs_past_the_end() {
    let rng = &mut Rng::with_seed(2);
    for lzma in every_search() {
        for len in (0..40).chain([273, 274, 275, BATCH_LEN - 1, BATCH_LEN, BATCH_LEN + 1]) {
            round_trip(&Coder::Lzma(lzma), &vec![0; len], rng);
            round_trip(&Coder::Lzma2(lzma), &b"a\0\0".repeat(len)[..len], rng);
        }
    }
}

#[test]
fn neither_writes_nor_cores_change_a_stream_of_several_rounds() {
    let plain = mixture(&mut Rng::with_seed(3), ROUND_LEN as usize + 300_000);
    for (match_finder, optimal) in [(MatchFinder::Bt4, true), (MatchFinder::Hc4, false)] {
        let coder = Coder::Lzma(Lzma { dictionary: 70_000, match_finder, optimal, ..Lzma::default() });
        let results = [0, 1, 2, 3].map(|seed| round_trip(&coder, &plain, &mut Rng::with_seed(seed)));
        assert!(results.iter().all(|packed| *packed == results[0]));
    }
}

#[test]
fn wide_literal_contexts_are_read_by_7zz() {
    let rng = &mut Rng::with_seed(4);
    let plain = mixture(rng, 100_000);
    for lzma in every_search() {
        let packed = encode(&Coder::ZipLzma(Lzma { lc: 8, lp: rng.u8(..=4), ..lzma }), &plain, rng);
        check_with_7zz(14, 2, &packed, &plain);
    }
}

#[test]
fn it_packs_as_tightly_as_xz() {
    let rng = &mut Rng::with_seed(5);
    for plain in [text(rng, 200_000), records(rng, 200_000), mixture(rng, 400_000)] {
        for (match_finder, optimal, theirs, percent) in [
            (MatchFinder::Bt4, true, "mf=bt4,mode=normal", 101),
            (MatchFinder::Hc4, false, "mf=hc4,mode=fast", 102),
        ] {
            let ours = encode(&Coder::Lzma2(Lzma { match_finder, optimal, ..Lzma::default() }), &plain, rng);
            let theirs = tool(&format!("xz --format=raw --lzma2=nice=32,{theirs}"), &plain);
            assert!(100 * ours.len() <= percent * theirs.len(), "{} against {}", ours.len(), theirs.len());
        }
    }
}

#[test]
fn a_second_copy_of_noise_is_found_though_only_a_sample_is_searched() {
    let rng = &mut Rng::with_seed(8);
    let once = noise(rng, 8 * BATCH_LEN);
    let plain = [&once[..], &once[5 * BATCH_LEN + 7..], &once[3 * BATCH_LEN..][..1000]].concat();
    for lzma in every_search() {
        assert!(round_trip(&Coder::Lzma2(lzma), &plain, rng).len() < once.len() + 2500, "{lzma}");
    }
    let matched =
        find_all(&Lzma::default(), &plain, 0)[8 * BATCH_LEN..][..BATCH_LEN].iter().flatten().count();
    assert!((BATCH_LEN / 10..BATCH_LEN / 6).contains(&matched), "{matched}");
}

#[test]
fn nodes_replaced_by_a_long_match_keep_their_children() {
    let rng = &mut Rng::with_seed(9);
    let (once, lzma) = (noise(rng, 3000), Lzma::default());
    // The near-copy hangs below the original in the trees, and the long match replaces that.
    let near_copy: Vec<u8> =
        once.chunks(20).flat_map(|part| [&part[..10], &[0; 10]].concat()).take(600).collect();
    let bytes = [&near_copy[..], &once, &once[..1000], &near_copy].concat();
    let all = find_all(&lzma, &bytes, 0);
    assert_eq!(all[3600 + 801], [(32, 3000)]);
    for at in (4600..5100).step_by(20) {
        assert_eq!(all[at].last(), Some(&(32, 4600)), "at {at}");
    }
}

/// The matches at each position, from a finder whose `pos` starts `later` than usual.
fn find_all(lzma: &Lzma, bytes: &[u8], later: u32) -> Vec<Vec<(usize, u32)>> {
    let mut hashes = HashTables::new(lzma);
    hashes.pos += later;
    let batches = (0..bytes.len()).step_by(BATCH_LEN).map(|start| start..bytes.len().min(start + BATCH_LEN));
    let (mut all, list) = (Vec::new(), |found: &MatchList| found.iter().collect());
    if lzma.match_finder == MatchFinder::Hc4 {
        let mut chains = HashChains::new(lzma, hashes);
        for batch in batches {
            chains.insert(bytes, batch.clone());
            all.extend(batch.enumerate().map(|(offset, at)| list(chains.at(bytes, at, offset, 1))));
        }
    } else {
        let (mut trees, mut found) = (BinaryTrees::new(lzma, hashes), Vec::new());
        for batch in batches {
            trees.insert(bytes, batch, &mut found);
            all.extend(found.iter().map(list));
        }
    }
    all
}

#[test]
fn a_deep_search_finds_the_longest_match_in_reach() {
    let rng = &mut Rng::with_seed(6);
    let bytes = text(rng, 3 * BATCH_LEN);
    for match_finder in FINDERS {
        let lzma = Lzma { dictionary: 5000, cycles: 5000, fast_bytes: 20, match_finder, ..Lzma::default() };
        for (at, found) in find_all(&lzma, &bytes, 0).iter().enumerate().step_by(97) {
            let length_at = |distance: usize| {
                bytes[at..].iter().zip(&bytes[at - distance..]).take(20).take_while(|(a, b)| a == b).count()
            };
            assert!(
                found
                    .iter()
                    .all(|&(length, distance)| distance <= 5000 && length_at(distance as usize) == length)
            );
            let longest = (1..=at.min(5000)).map(length_at).max().filter(|&longest| longest >= 5);
            assert_eq!(found.last().map(|last| last.0).filter(|&length| length >= 5), longest, "at {at}");
        }
    }
}

#[test]
fn the_same_is_found_after_positions_are_normalized() {
    let bytes = text(&mut Rng::with_seed(7), 5 * BATCH_LEN);
    for match_finder in FINDERS {
        let lzma = Lzma { dictionary: 50_000, match_finder, ..Lzma::default() };
        assert!(find_all(&lzma, &bytes, u32::MAX - 5 * BATCH_LEN as u32) == find_all(&lzma, &bytes, 0));
    }
}
