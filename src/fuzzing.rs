//! What each fuzz target in `tests/fuzz` does with its input. Any error is fine; a panic is not.
//!
//! Checksums would keep nearly every input out of the parsers, so the outer ones are mended first.

use std::ffi::OsStr;
use std::io::{self, Cursor};
use std::os::unix::ffi::OsStrExt;

use crate::base::bytes::Bytes;
use crate::base::disk::Observer;
use crate::base::error::Result;
use crate::base::parallel::Cores;
use crate::base::secret::Password;
use crate::cli;
use crate::codec::cipher::Keyring;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::splice::{Framing, Splice, SplicePiece, divide};
use crate::format::{self, ArchiveType};
use crate::fs::{Filesystem, Ino, ROOT, Replace};
use crate::graph::DecodeContext;
use crate::harness::{TestArchive, create};
use crate::method::{Container, Method};
use crate::open::OpenArchive;
use crate::source::Source;

/// The largest file of an archive that is saved. Archives that claim more are only read, as saving would take long.
const SMALL: u64 = 256 << 10;

fn empty_archive(name: &str) -> Result<Vec<u8>> {
    ArchiveType::of_file_name(name.as_bytes()).expect("the name of an archive").empty()
}

fn decoding() -> DecodeContext {
    DecodeContext { keys: Keyring::new(|_| Ok(Password::new(b"pw".into()))), memory_limit: 64 << 20 }
}

/// Reads the start of the first files. Returns their directories, names and inodes.
fn browse(fs: &Filesystem) -> Vec<(Ino, Vec<u8>, Ino)> {
    let (mut found, mut directories) = (Vec::new(), vec![ROOT]);
    while let Some(directory) = directories.pop().filter(|_| found.len() < 32) {
        let _ = fs.list(directory, 2, false, |name, _, stat| {
            found.push((directory, name.to_vec(), stat.ino));
            directories.push(stat.ino);
            found.len() < 32
        });
    }
    found
        .iter()
        .for_each(|(.., ino)| drop(fs.begin_read(*ino, 0, SMALL).and_then(|read| fs.finish_read(read))));
    found
}

/// Opens, reads, edits and saves.
fn use_archive(bytes: &[u8]) -> Result<()> {
    let test_archive = TestArchive::new("a");
    std::fs::write(test_archive.archive(), bytes)?;
    let OpenArchive { fs, saver, .. } = test_archive.open_any(Some(&Observer::default()), decoding())?;
    let found = browse(&fs);
    let is_small = |(.., ino): &(Ino, Vec<u8>, Ino)| fs.stat(*ino).is_ok_and(|stat| stat.size < SMALL);
    let Some(mut saver) = saver else { return Ok(()) };
    if found.len() >= 32 || !found.iter().all(is_small) {
        return Ok(());
    }
    for (index, (directory, name, ino)) in found.iter().enumerate() {
        let _ = match (index + bytes.len()) % 5 {
            0 => fs.write(*ino, 3, b"edited"),
            1 => fs.rename((*directory, name), (ROOT, b"renamed"), Replace::IfThere),
            2 => fs.remove(*directory, name, false),
            3 => create(&fs, "new", libc::S_IFREG | 0o644),
            _ => Ok(()),
        };
    }
    saver.save(&fs).map(drop)
}

/// Stores the CRC-32 of `len` bytes from `start` at `at`, if all that is within `bytes`.
fn mend(bytes: &mut [u8], at: usize, start: usize, len: usize) -> Option<()> {
    let crc = crc32fast::hash(bytes.get(start..)?.get(..len)?);
    *bytes.get_mut(at..)?.first_chunk_mut()? = crc.to_le_bytes();
    Some(())
}

fn number_at(bytes: &[u8], at: usize) -> usize {
    Bytes(bytes.get(at..).unwrap_or_default()).u32().unwrap_or(0) as usize
}

/// The target for 7z. It mends the CRCs of the signature and the header.
pub fn sevenz(input: &[u8]) {
    let mut bytes = input.to_vec();
    mend(&mut bytes, 28, 32 + number_at(input, 12), number_at(input, 20));
    mend(&mut bytes, 8, 12, 20);
    let _ = use_archive(&bytes);
}

/// The target for zip, gzip, bzip2 and zstd, none of which has a checksum in front of its headers.
pub fn unmended(input: &[u8]) {
    let _ = use_archive(input);
}

/// The target for tar. It mends the checksum of each ustar header.
pub fn tar(input: &[u8]) {
    let mut bytes = input.to_vec();
    for block in bytes.chunks_exact_mut(512).filter(|block| block[257] == b'u') {
        block[148..156].fill(b' ');
        let sum: u32 = block.iter().map(|byte| u32::from(*byte)).sum();
        block[148..154].copy_from_slice(format!("{sum:06o}").as_bytes());
    }
    let _ = use_archive(&bytes);
}

/// The target for rpm. It hides the tags of the signature, which has the header's digests.
pub fn rpm(input: &[u8]) {
    let mut bytes = input.to_vec();
    let tags = input.get(107).map_or(0, |count| usize::from(*count));
    for entry in bytes.chunks_exact_mut(16).skip(7).take(tags) {
        entry[..4].fill(0);
    }
    let _ = use_archive(&bytes);
}

/// The target for xz. It mends the CRCs of the stream header, the first block header, the index and the footer.
pub fn xz(input: &[u8]) {
    let (mut bytes, footer) = (input.to_vec(), input.len().saturating_sub(12));
    let (header, index) = (4 * usize::from(*input.get(12).unwrap_or(&0)), 4 * number_at(input, footer + 4));
    mend(&mut bytes, 8, 6, 2);
    mend(&mut bytes, 12 + header, 12, header);
    footer.checked_sub(index + 4).and_then(|start| mend(&mut bytes, footer - 4, start, index));
    mend(&mut bytes, footer, footer + 4, 6);
    let _ = use_archive(&bytes);
}

/// The target for RAR. It walks through the headers that are not encrypted, and mends their CRCs.
pub fn rar(input: &[u8]) {
    let mut bytes = input.to_vec();
    let is_rar5 = input.get(6) == Some(&1);
    let mut mend_header = |at: usize| -> Option<usize> {
        let mut fields = Bytes(input.get(at..)?);
        let (len, data_size) = if is_rar5 {
            let mut header = Bytes(fields.u32().and_then(|_| fields.counted()).ok()?);
            let len = input.len() - fields.len() - at;
            mend(&mut bytes, at, at + 4, len - 4);
            let [_, flags, first, second] = [(); 4].map(|()| header.varint().unwrap_or(0));
            (len, [0, 0, first, second][flags as usize & 3] as usize)
        } else {
            let [.., flags, low, high] = fields.array::<7>().ok()?;
            let len = usize::from(u16::from_le_bytes([low, high])).max(7);
            let crc = crc32fast::hash(input.get(at + 2..at + len)?);
            bytes[at..at + 2].copy_from_slice(&crc.to_le_bytes()[..2]);
            (len, if flags & 0x80 == 0 { 0 } else { number_at(input, at + 7) })
        };
        (at + len).checked_add(data_size)
    };
    let mut next = Some(7 + usize::from(is_rar5));
    while let Some(at) = next {
        next = mend_header(at);
    }
    let _ = use_archive(&bytes);
}

/// The target for ISO 9660 and UDF. It mends the tag of each UDF descriptor.
///
/// An image is mostly zeros, so the input has only some of its sectors, each behind its number.
pub fn disc(input: &[u8]) {
    const SECTOR_SIZE: usize = 512;
    const MAX_SECTORS: usize = 4096;
    let (mut image, mut starts) = (Vec::new(), Vec::new());
    for record in input.chunks_exact(2 + SECTOR_SIZE) {
        let start = usize::from(u16::from_le_bytes([record[0], record[1]])) % MAX_SECTORS * SECTOR_SIZE;
        image.resize(image.len().max(start + SECTOR_SIZE), 0);
        image[start..][..SECTOR_SIZE].copy_from_slice(&record[2..]);
        starts.push(start);
    }
    // A File Entry may hold other descriptors, which have to be mended before it.
    for start in starts.into_iter().rev() {
        for at in (start..start + SECTOR_SIZE).step_by(4).rev() {
            mend_udf_tag(&mut image[at..]);
        }
    }
    let _ = use_archive(&image);
}

/// Stores the CRC and the checksum of the descriptor that starts `bytes`, if one seems to.
fn mend_udf_tag(bytes: &mut [u8]) -> Option<()> {
    let (tag @ [0..=10, 0 | 1, 2 | 3, 0, _, 0, ..], body) = bytes.split_first_chunk_mut::<16>()? else {
        return None;
    };
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
    let covered = body.get(..u16::from_le_bytes([tag[10], tag[11]]).into())?;
    let crc = covered.iter().fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(*byte) << 8, shift));
    tag[8..10].copy_from_slice(&crc.to_le_bytes());
    tag[4] = 0;
    tag[4] = tag.iter().fold(0, |sum, byte| sum.wrapping_add(*byte));
    Some(())
}

/// The target for the LZMA splicer. Eight bytes choose the parameters and the edit; the rest is the stream.
pub fn splice(input: &[u8]) {
    let Some((&[kind, model, a, b, c, d, new, _], packed)) = input.split_first_chunk() else { return };
    let Ok(old) = Lzma { dictionary: 1 << 16, ..Lzma::default() }.with_props_byte(model) else { return };
    let (old_size, cut) = (u64::from(u16::from_le_bytes([a, b])), u64::from(c) * 16);
    let (keep_to, keep_from) = (cut.min(old_size), (cut + u64::from(d) * 8).min(old_size));
    let pieces =
        [SplicePiece::Keep(0..keep_to), SplicePiece::New(new.into()), SplicePiece::Keep(keep_from..old_size)];
    let (framing, old) =
        if kind % 2 == 0 { (Framing::Lzma, old) } else { (Framing::Lzma2, Lzma { lc: 3, lp: 0, ..old }) };
    let (packed, cores) = (Source::of_bytes(packed).stream(0..packed.len() as u64), &Cores::new(1));
    for stretch in divide(framing, &old, &packed, old_size, &pieces).unwrap_or_default() {
        let Some(edits) = &stretch.edits else { continue };
        let splice = Splice {
            framing,
            old,
            window: &vec![new; (edits.window.end - edits.window.start) as usize],
            old_size: stretch.old.end - edits.window.start,
            pieces: &edits.pieces,
            search: Lzma::default(),
            reset_spacing: 1,
            cores,
        };
        let packed = Box::new(packed.source.stream(stretch.packed));
        let _ = splice.run(packed, &mut io::repeat(new), &mut io::sink(), &mut io::sink());
    }
}

/// The target for mount options.
pub fn options(input: &[u8]) {
    let options = vec![OsStr::from_bytes(input).into()];
    let request = cli::mount::MountRequest {
        archives: vec!["a".into()],
        point: None,
        options,
        foreground: true,
        desktop: false,
        sloppy: false,
    };
    if let Ok(config) = cli::options::parse(&request) {
        Container::ALL
            .into_iter()
            .for_each(|container| drop(Method::new(&config.open.method, container, None)));
    }
}

/// The target for journals. The input is the log of an empty 7z, and serves as its data too.
pub fn journal(input: &[u8]) {
    let mut log = input.to_vec();
    let mut offset = 20 + number_at(input, 12);
    mend(&mut log, offset - 4, 0, offset - 4);
    while let Some(body) = input.get(offset + 8..).and_then(|rest| rest.get(..number_at(input, offset))) {
        let crc = crc32fast::hash(&[&(offset as u64).to_le_bytes(), body].concat());
        log[offset + 4..offset + 8].copy_from_slice(&crc.to_le_bytes());
        offset += 8 + body.len();
    }
    let test_archive = TestArchive::new("a.7z");
    let replay = || {
        std::fs::write(test_archive.archive(), empty_archive(test_archive.name)?)?;
        std::fs::write(test_archive.journals().join("1.log"), log)?;
        std::fs::write(test_archive.journals().join("1.data"), input)?;
        test_archive.open(Some(&Observer::default()), DecodeContext::default()).map(|(fs, _)| browse(&fs))
    };
    let _ = replay();
}

/// The target for the LZMA decoder. The input is a byte that picks LZMA or LZMA2, a properties byte, and a stream.
///
/// The decoder must agree with liblzma, from the start and from each checkpoint that it takes.
pub fn lzma(input: &[u8]) {
    use std::io::Read;
    use std::sync::{Arc, mpsc};

    use crate::codec::lzma::recording::Layout;
    use crate::codec::{Coder, Input, Recorder, Restart};

    const SIZE: u64 = 600_000;
    struct Everywhere(mpsc::Sender<Restart>);
    impl Recorder for Everywhere {
        fn room_at(&self, _: &Restart) -> Option<u64> {
            Some(u64::MAX)
        }

        fn record(&self, point: Restart, _: Restart) {
            let _ = self.0.send(point);
        }
    }

    let [framing, props_byte, packed @ ..] = input else { return };
    let Ok(lzma) = Lzma { dictionary: 64 << 10, ..Lzma::default() }.with_props_byte(*props_byte) else {
        return;
    };
    let coder = if framing & 1 == 0 { Coder::Lzma(lzma) } else { Coder::Lzma2(lzma) };
    let open = |offset: u64| Ok(Box::new(Cursor::new(packed[offset as usize..].to_vec())) as Input);
    let output = |decoder: Result<Input>, len: u64| {
        let mut bytes = Vec::new();
        let _ = decoder.map(|decoder| decoder.take(len).read_to_end(&mut bytes));
        bytes
    };
    let (sender, checkpoints) = mpsc::channel();
    let ours = |from: &Restart| {
        let (layout, recorder) = (Layout::of(&coder, Some(SIZE), None).unwrap(), Everywhere(sender.clone()));
        output(layout.decoder(open, from, Arc::new(recorder), &u64::MAX.into()), SIZE - from.decoded)
    };
    let whole = ours(&Restart::default());
    let theirs = output(
        open(0).and_then(|input| coder.decoder(vec![input], SIZE, &Keyring::default(), u64::MAX)),
        SIZE,
    );
    assert!(whole.iter().zip(&theirs).all(|(ours, theirs)| ours == theirs));
    for point in checkpoints.try_iter().collect::<Vec<_>>() {
        assert!(ours(&point) == whole[point.decoded as usize..]);
    }
}

/// The target for indexes. The input is one without its label and checksum, and is offered for an empty tar.gz.
pub fn index(input: &[u8]) {
    let mut test_archive = TestArchive::new("a.tar.gz");
    test_archive.uses_indexes = true;
    let mount = || {
        std::fs::write(test_archive.archive(), empty_archive(test_archive.name)?)?;
        let (fs, saver) = test_archive.open(None, decoding())?;
        format::index::plant(&fs.archive().source, &saver.open_options, input)?;
        test_archive.open(None, decoding()).map(|(fs, _)| browse(&fs))
    };
    let _ = mount();
}

#[test]
fn no_target_panics_on_mutated_archives() {
    let mut random = fastrand::Rng::with_seed(1);
    let targets = [
        ("a.7z", sevenz as fn(&[u8])),
        ("a.zip", unmended),
        ("a.tar", tar),
        ("a.tar.xz", xz),
        ("a.gz", unmended),
    ];
    for (name, target) in targets {
        let test_archive = TestArchive::new(name);
        std::fs::write(test_archive.archive(), empty_archive(name).unwrap()).unwrap();
        let (fs, mut saver) = test_archive.open(Some(&Observer::default()), decoding()).unwrap();
        saver.method.options.compress_header = Some(false);
        for file in ["a", "b"] {
            let _ = create(&fs, file, libc::S_IFREG | 0o644);
            fs.write(crate::harness::find(&fs, file).unwrap(), 0, &file.repeat(300).into_bytes()).unwrap();
        }
        let log = std::fs::read(test_archive.journals().join("1.log")).unwrap();
        saver.save(&fs).unwrap();
        let archive = std::fs::read(test_archive.archive()).unwrap();
        assert!(use_archive(&archive).is_ok(), "{name}");
        for (seed, target) in [
            (&archive, target),
            (&log, journal),
            (&archive, splice),
            (&archive, lzma),
            (&log, options),
            (&log, index),
        ] {
            for _ in 0..100 {
                let mut input = seed.clone();
                (0..random.usize(1..4))
                    .for_each(|_| input[random.usize(..seed.len().min(3072))] = random.u8(..));
                target(&input);
            }
        }
    }
}
