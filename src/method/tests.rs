use fastrand::Rng;

use super::table::PARAMETERS;
use super::*;

fn method(options: &str, container: Container) -> Result<Method> {
    Method::new(&options.split(',').map(String::from).collect::<Vec<_>>(), container, None)
}

fn main_coder(options: &str, container: Container) -> Coder {
    method(options, container).unwrap().graph_for_new(None).unwrap().compressor().unwrap().clone()
}

#[test]
fn levels_set_their_rows() {
    use crate::codec::lzma::MatchFinder::{Bt4, Hc4};
    let rows = [
        (1, 64 << 10, 32, Hc4, 16 << 20),
        (3, 1 << 20, 32, Hc4, 128 << 20),
        (5, 16 << 20, 32, Bt4, 2 << 30),
        (7, 32 << 20, 64, Bt4, 4 << 30),
        (9, 64 << 20, 64, Bt4, 4 << 30),
    ];
    for (level, dictionary, fast_bytes, match_finder, limit) in rows {
        let expected = Lzma { dictionary, fast_bytes, match_finder, optimal: level > 3, ..Lzma::default() };
        for options in [format!("mx={level}"), format!("mx{}", (level + 1).min(9))] {
            assert_eq!(main_coder(&options, Container::SevenZ), Coder::Lzma2(expected));
            assert_eq!(method(&options, Container::SevenZ).unwrap().solid(true).max_bytes, Some(limit));
        }
    }
    for (level, fast_bytes, passes, block, bzip2_passes) in
        [(1, 32, 1, 1, 1), (3, 32, 1, 5, 1), (5, 32, 1, 9, 1), (7, 64, 3, 9, 2), (9, 128, 10, 9, 7)]
    {
        let deflate = crate::codec::deflate::Deflate { fast_bytes, passes, optimal: level > 3 };
        assert_eq!(main_coder(&format!("mx={level}"), Container::Zip), Coder::Deflate(deflate));
        let bzip2 = crate::codec::bzip2::Bzip2 { block, passes: bzip2_passes };
        assert_eq!(main_coder(&format!("mx={level},mm=BZip2"), Container::Zip), Coder::Bzip2(bzip2));
    }
}

#[test]
fn each_range_ends_where_the_table_says() {
    for row in PARAMETERS {
        let (min, max, unit) = match row.values {
            table::AllowedValues::Number(min, max) => (min, max, ""),
            table::AllowedValues::Size(min, max) => (min, max, "b"),
            table::AllowedValues::RaisedSize(_, max) => (0, max, "b"),
            table::AllowedValues::Words(_) | table::AllowedValues::OnOff | table::AllowedValues::Threads => {
                continue;
            }
        };
        let container =
            row.only.or(Container::ALL.into_iter().find(|container| row.coders[0].fits(*container))).unwrap();
        // lc + lp must leave room for the largest lp.
        let room = if row.name == "lp" { ":lc=0" } else { "" };
        let accepts = |value: u64| {
            method(&format!("m0={}{room}:{}{value}{unit}", row.coders[0], row.name), container).is_ok()
        };
        assert!(
            accepts(min)
                && accepts(max)
                && (max == u64::MAX || !accepts(max + 1))
                && (min == 0 || !accepts(min - 1)),
            "{}",
            row.usage()
        );
    }
}

#[test]
fn edge_values_have_the_effect_that_7zip_gives_them() {
    use Container::{Bzip2, SevenZ, Xz, Zip};
    let rows = [
        (SevenZ, "m0=LZMA:d=0", "m0=LZMA:d=4k"),
        (SevenZ, "md=1m,md=0b", "md=16m"),
        (SevenZ, "mc=0b", "mx=5"),
        (SevenZ, "m0d=20", "md=1m"),
        (SevenZ, "mx=0,md=1m", "mx=1,md=1m"),
        (SevenZ, "m0=BZip2:d=0b", "m0=BZip2:d=100000b"),
        (SevenZ, "mmt=0", "mmt=off"),
        (SevenZ, "mmt=100000", "mmt=1024"),
        (SevenZ, "ms=0f", "ms=off"),
        (Zip, "mx=0,mfb=32,mpass=3,md=64k,mmem=24,mo=4", "mx=0"),
        (Zip, "mm=Copy:fb=32", "mm=Copy"),
        (SevenZ, "m0=LZMA2:x=0", "m0=LZMA2:x=1"),
        (SevenZ, "m0=Delta:2:x=9:mt=1,m1=LZMA", "m0=Delta:2,m1=LZMA"),
        (SevenZ, "m0=LZMA:mt=0", "m0=LZMA,mmt=off"),
        (Zip, "mm=zstd,mx=0", "mm=zstd,mx=1"),
        (Zip, "mm=Copy:x=9:mt=2", "mm=Copy"),
        (Zip, "mcl,mcu", "mcl"),
        (Xz, "ms=0b", "ms=off"),
        (Bzip2, "md=16", "md=100000b"),
    ];
    for (container, edge, same) in rows {
        let effect = |options| {
            let method = method(options, container).unwrap();
            let Options { threads, solid, local_names, utf8_names, .. } = method.options;
            (method.graph_for_new(None).unwrap().coders().to_vec(), threads, solid, local_names, utf8_names)
        };
        assert_eq!(effect(edge), effect(same), "{edge}");
    }
}

#[test]
fn eos_asks_for_an_end_marker() {
    for (options, end_marker) in [("m0=LZMA", false), ("m0=LZMA:eos", true), ("m0=LZMA:eos,meos-", false)] {
        assert_eq!(
            main_coder(options, Container::SevenZ),
            Coder::Lzma(Lzma { end_marker, ..Lzma::default() })
        );
    }
}

#[test]
fn mistakes_are_named() {
    let rows = [
        (Container::SevenZ, "m0=LZMA2:lc=3:lp=2", "lc + lp of at most 4"),
        (Container::SevenZ, "m0=LZMA,m2=Copy", "m1 is missing"),
        (Container::SevenZ, "mf=LZMA", "no filter"),
        (Container::SevenZ, "ms=16", "ms takes"),
        (Container::SevenZ, "mmt=many", "mmt takes"),
        (Container::SevenZ, "m0=Copy,md=1m", "Copy has no parameter"),
        (Container::SevenZ, "mx=0,mpass=2", "LZMA2 has no parameter"),
        (Container::SevenZ, "m0=PPMd:mem=15", "mem=64k..2g"),
        (Container::Zip, "mx=0,mfb=999", "takes fb="),
        (Container::Zip, "mm=Copy:q=1", "no parameter 'q=1'"),
        (Container::Zip, "mm=PPMd,mmem=19", "mem=1m..256m"),
        (Container::Zip, "md=64k", "Deflate has no parameter"),
        (Container::SevenZ, "mb0:1", "need coders"),
        (Container::SevenZ, "m0=BCJ,m1=LZMA,mb0:1s1", "no input stream 1"),
        (Container::SevenZ, "mqs=2", "mqs takes on|off"),
        (Container::SevenZ, "myx=on", "myx takes 0..9"),
        (Container::SevenZ, "mmemuse", "mmemuse takes SIZE|pN|N%"),
        (Container::SevenZ, "mmemuse=p60%", "mmemuse takes"),
        (Container::SevenZ, "mmemuse=1gb", "mmemuse takes"),
        (Container::SevenZ, "m0=LZMA:mt=many", "mt=on|off|N"),
        (Container::SevenZ, "m0=BCJ:x=1", "BCJ has no parameter 'x'"),
        (Container::SevenZ, "m0=zstd", "7z has no coder"),
        (Container::Zip, "mqs", "zip has no such option"),
        (Container::Gzip, "myx", "gzip has no such option"),
        (Container::Zip, "mx=10", "mx=0..9, or 1..19 with mm=zstd"),
        (Container::Zip, "mx=20,mm=zstd", "1..19"),
        (Container::Zip, "m1=LZMA", "last coder"),
        (Container::Zip, "mm=PPMd,mo=17", "o=2..16"),
        (Container::Xz, "m0=LZMA2,m1=BCJ", "then LZMA2"),
        (Container::Xz, "ms=e", "block size"),
        (Container::Bzip2, "mx=0", "1..9"),
        (Container::Tar, "mx=1", "not compressed"),
    ];
    for (container, options, message) in rows {
        let error = method(options, container).unwrap_err();
        assert!(error.cause == Cause::Usage && error.to_string().contains(message), "{options}: {error}");
    }
}

#[test]
fn a_valid_graph_with_one_fault_added_is_refused() {
    let mut random = Rng::with_seed(1);
    for _ in 0..500 {
        let count = random.usize(3..9);
        let mut free: Vec<(usize, usize)> = (0..4).map(|stream| (0, stream)).collect();
        let mut bindings = Vec::new();
        for to in 1..count {
            bindings.push((free.swap_remove(random.usize(..free.len())), to));
            free.extend((0..4).map(|stream| (to, stream)));
        }
        let parse = |bindings: &[((usize, usize), usize)]| {
            let bindings = bindings.iter().map(|((from, stream), to)| format!("mb{from}s{stream}:{to}"));
            method(
                &(0..count).map(|n| format!("m{n}=BCJ2")).chain(bindings).collect::<Vec<_>>().join(","),
                Container::SevenZ,
            )
        };
        parse(&bindings).unwrap();
        let (victim, spare) = (random.usize(..bindings.len()), free[random.usize(..free.len())]);
        let (from, to) = bindings[victim];
        let own = free.iter().find(|port| port.0 == to).copied();
        let (replacement, addition, message) = match (random.u8(..7), own) {
            (0, _) => (Some((from, to)), Some((spare, 0)), "cycle"),
            (1, _) => (Some((from, to)), Some((spare, to)), "bound twice"),
            (2, _) => (Some((from, to)), Some((from, 0)), "bound twice"),
            (3, _) => (Some((from, count)), None, "does not exist"),
            (4, _) => (Some(((from.0, 4), to)), None, "has no stream 4"),
            (5, Some(own)) => (Some((own, to)), None, "cycle"),
            _ => (None, None, "nothing is bound"),
        };
        bindings.splice(victim..=victim, replacement.into_iter().chain(addition));
        let error = parse(&bindings).unwrap_err().to_string();
        assert!(error.contains(message), "{bindings:?}: {error}");
    }
}

#[test]
fn threads_are_lowered_to_fit_in_half_of_the_memory() {
    assert_eq!(
        [None, Some(10_000), Some(700), Some(1)].map(|available| threads_within(
            8,
            100,
            memory_budget(None, available)
        )),
        [8, 8, 3, 1]
    );
}

#[test]
fn memuse_takes_the_place_of_that_half() {
    assert_eq!([100, 900, 5000].map(|allowed| memory_budget(Some(allowed), Some(1000))), [100, 900, 1000]);
    let share = crate::base::memory::total_memory().unwrap() / 100 * 60;
    let rows =
        [("=p60", share), ("P60", share), ("=60%", share), ("60%", share), ("=2G", 2 << 30), ("=30", 30)];
    for (value, bytes) in rows {
        assert_eq!(
            method(&format!("mmemuse{value}"), Container::Gzip).unwrap().options.memory_use,
            Some(bytes)
        );
    }
}

#[test]
fn zstd_has_its_own_levels_in_a_zip() {
    for (options, level) in [("mm=zstd", 3), ("mx=19,m0=ZSTD", 19), ("mm=zstd:x=12,mx=1", 12)] {
        assert_eq!(main_coder(options, Container::Zip), Coder::ZipZstd { level });
    }
}

#[test]
fn only_a_whole_pcm_header_asks_for_delta() {
    let wav = |before: &[u8], tag: u16, block_align: u16, subformat: u16| {
        let fields = [tag, 2, 0, 0, 0, 0, block_align, 16, 22, 0, 0, 0, subformat].map(u16::to_le_bytes);
        [b"RIFF\0\0\0\0WAVE", before, b"fmt \x28\0\0\0", fields.as_flattened()].concat()
    };
    let extensible = wav(b"JUNK\x03\0\0\0abc\0", 0xfffe, 6, 1);
    assert_eq!(detect_filter(b"a", &extensible), Some(DetectedFilter::Delta { distance: 6 }));
    for len in 0..extensible.len() {
        assert_eq!(detect_filter(b"a", &extensible[..len]), None);
    }
    let endless = wav(b"JUNK\xff\xff\xff\xff", 1, 4, 0);
    for head in [wav(b"", 3, 8, 0), wav(b"", 0xfffe, 8, 3), wav(b"", 1, 0, 0), wav(b"", 1, 257, 0), endless] {
        assert_eq!(detect_filter(b"a.wav", &head), None);
    }
}
