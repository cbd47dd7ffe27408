//! What the tests of several coders share.

use std::io::{Read, Seek, Write};
use std::process::Command;

use fastrand::Rng;

use super::cipher::Keyring;
use super::{Coder, EncodeContext, Restart, Restarts, sink};
use crate::base::bytes::Put;
use crate::base::error::{Error, Result};
use crate::base::limits::DEFAULT_DECODER_MEMORY;
use crate::base::parallel::Cores;
use crate::source::Source;

/// Words from a small vocabulary.
pub fn text(rng: &mut Rng, len: usize) -> Vec<u8> {
    let word = |rng: &mut Rng| (0..rng.usize(1..9)).map(|_| rng.u8(b'a'..=b'z')).chain([b' ']).collect();
    let words: Vec<Vec<u8>> = (0..300).map(|_| word(rng)).collect();
    let mut text = Vec::new();
    while text.len() < len {
        let among = rng.usize(1..=words.len());
        text.extend_from_slice(&words[rng.usize(..among)]);
    }
    text.truncate(len);
    text
}

/// Random bytes, which do not compress.
pub fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut noise = vec![0; len];
    rng.fill(&mut noise);
    noise
}

/// Stretches of text, noise, runs and repeats.
pub fn mixture(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut data = Vec::new();
    while data.len() < len {
        let longest = 1 << rng.u32(1..17);
        let stretch = rng.usize(1..longest);
        match rng.u8(..5) {
            0 => data.extend(noise(rng, stretch)),
            1 => data.resize(data.len() + stretch, rng.u8(..)),
            2 if !data.is_empty() => {
                let distance = rng.usize(1..=data.len().min(70_000));
                for _ in 0..stretch {
                    data.push(data[data.len() - distance]);
                }
            }
            _ => data.extend(text(rng, stretch)),
        }
    }
    data.truncate(len);
    data
}

/// Encodes in writes of random sizes, on a random number of cores.
pub fn encode(coder: &Coder, plain: &[u8], rng: &mut Rng) -> Vec<u8> {
    let (cores, keys, mut packed) = (Cores::new(rng.usize(1..4)), Keyring::default(), Vec::new());
    let encoding = EncodeContext { size: plain.len() as u64, cores: &cores, keys: &keys };
    let mut encoder = coder.encoder(vec![sink(&mut packed)], encoding).unwrap();
    let mut rest = plain;
    while !rest.is_empty() {
        let most = rest.len().min(1 << rng.u32(..20));
        encoder.write_all(rest.split_off(..rng.usize(..=most)).unwrap()).unwrap();
    }
    encoder.finish().unwrap();
    packed
}

/// The bytes that a decoder gave, and how it ended.
pub type Decoded = (Vec<u8>, Result<()>);

/// Reads `decoder` to its end or its first error, in reads of random sizes.
pub fn drain(decoder: Result<impl Read>, seed: usize) -> Decoded {
    let (mut rng, mut plain, mut buffer) = (Rng::with_seed(seed as u64), Vec::new(), vec![0; 1 << 17]);
    let ended = decoder.and_then(|mut decoder| {
        loop {
            match decoder.read(&mut buffer[..1 << rng.u32(..18)]).map_err(Error::from)? {
                0 => return Ok(()),
                count => plain.extend_from_slice(&buffer[..count]),
            }
        }
    });
    (plain, ended)
}

/// Gives its bytes a few at a time, as a decoder in a chain may.
pub struct Trickle(pub std::io::Cursor<Vec<u8>>, pub Rng);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = buffer.len().min(1 << self.1.u32(..12));
        self.0.read(&mut buffer[..len])
    }
}

/// Decodes `packed`, which the decoder gets a few bytes at a time.
pub fn decode(coder: &Coder, packed: &[u8], size: usize) -> Decoded {
    let input = Trickle(std::io::Cursor::new(packed.to_vec()), Rng::with_seed(packed.len() as u64));
    drain(
        coder.decoder(vec![Box::new(input)], size as u64, &Keyring::default(), DEFAULT_DECODER_MEMORY),
        size,
    )
}

/// Decodes `packed` from a restart point to its end.
pub fn decode_from(coder: &Coder, packed: &[u8], from: &Restart, restarts: &Restarts) -> Decoded {
    let packed = Source::of_bytes(packed).stream(0..packed.len() as u64);
    let decoder = coder.restartable_decoder(&packed, None, from, restarts, DEFAULT_DECODER_MEMORY);
    drain(decoder.unwrap(), from.packed as usize)
}

/// Asserts that a decoder gave exactly `plain`, and ended well.
#[track_caller]
pub fn assert_gives((decoded, ended): Decoded, plain: &[u8]) {
    ended.unwrap();
    assert!(decoded == plain, "{} bytes differ from the {} expected", decoded.len(), plain.len());
}

/// What `command` prints when it is given `input`.
pub fn tool(command: &str, input: &[u8]) -> Vec<u8> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).unwrap();
    file.rewind().unwrap();
    let output = Command::new("sh").args(["-c", command]).stdin(file).output().unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Checks that every point leads to the rest of `plain`, and to no new points. Returns them.
pub fn check_restarts(coder: &Coder, packed: &[u8], plain: &[u8]) -> Vec<Restart> {
    let restarts = Restarts::default();
    assert_gives(decode_from(coder, packed, &Restart::default(), &restarts), plain);
    let points = restarts.to_vec();
    for point in &points {
        assert_gives(decode_from(coder, packed, point, &restarts), &plain[point.decoded as usize..]);
    }
    assert!(restarts.to_vec() == points);
    points
}

pub fn with_bit_flipped(bytes: &[u8], bit: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

/// Has 7zz extract `packed` as the one member of a zip, which it checks against `plain`.
pub fn check_with_7zz(method: u16, flags: u16, packed: &[u8], plain: &[u8]) {
    let (mut fields, mut zip) = (Vec::new(), Vec::new());
    fields.put_u16(21).put_u16(flags).put_u16(method).put_u32(0).put_u32(crc32fast::hash(plain));
    fields.put_u32(packed.len() as u32).put_u32(plain.len() as u32).put_u16(1).put_u16(0);
    let start = zip.put(b"PK\x03\x04").put(&fields).put(b"a").put(packed).len();
    let end = zip.put(b"PK\x01\x02").put_u16(21).put(&fields).put(&[0; 14]).put(b"a").len();
    zip.put(b"PK\x05\x06").put_u32(0).put_u16(1).put_u16(1);
    zip.put_u32((end - start) as u32).put_u32(start as u32).put_u16(0);
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&zip).unwrap();
    assert!(tool(&format!("7zz x -so -tzip '{}'", file.path().display()), &[]) == plain);
}
