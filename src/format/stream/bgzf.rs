//! BGZF, the gzip of BAM files and `bgzip`: small members that each state their own size.
//!
//! Its readers take no other gzip, so it is saved as BGZF. See section 4.1 of the SAM specification.

use std::io::{Read, Write};

use crate::base::error::{Error, Result};
use crate::base::parallel::Cores;
use crate::codec::deflate::{Deflate, gzip};
use crate::codec::{EncodeContext, sink};
use crate::source::Source;

/// A member's header up to BSIZE, which is the member's length less one.
const HEADER: [u8; 16] = *b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0";
/// Where XLEN is. The time and the system before it may be anything.
const EXTRA_OFFSET: usize = 10;
/// 4.1.2: what follows the header in the empty member that ends a file.
const END_OF_FILE: [u8; 12] = [0x1b, 0, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// Decoded bytes of a member. Even stored, they leave it within BSIZE's 64 KiB.
const MEMBER_SIZE: usize = 0xff00;
/// How many members are read at a time, for the threads to share.
const BATCH: usize = 128;

/// Whether the first member has BGZF's header, and BSIZE leads to the next one or to the end.
pub fn is_bgzf(source: &Source) -> Result<bool> {
    let head = source.bytes_up_to(0, HEADER.len() as u64 + 2)?;
    let [header @ .., low, high] = &head[..] else { return Ok(false) };
    if !header.starts_with(&HEADER[..4]) || header.get(EXTRA_OFFSET..) != Some(&HEADER[EXTRA_OFFSET..]) {
        return Ok(false);
    }
    let next = u64::from(u16::from_le_bytes([*low, *high])) + 1;
    Ok(next == source.len() || source.bytes_up_to(next, 4)? == HEADER[..4])
}

/// Encodes `input`. The first member takes the fixed fields of `first_header`, such as the time.
pub fn encode(
    deflate: &Deflate,
    first_header: &[u8],
    input: &mut impl Read,
    output: &mut impl Write,
    encoding: EncodeContext<'_>,
) -> Result<()> {
    let mut fixed = first_header.get(..EXTRA_OFFSET);
    let mut write = |member: &[u8]| {
        output.write_all(fixed.take().unwrap_or(&HEADER[..EXTRA_OFFSET]))?;
        Ok(output.write_all(&member[EXTRA_OFFSET..])?)
    };
    let mut batch = Vec::new();
    while input.take((BATCH * MEMBER_SIZE) as u64).read_to_end(&mut batch)? > 0 {
        let inputs: Vec<&[u8]> = batch.chunks(MEMBER_SIZE).collect();
        let work = |data: &&[u8]| member(deflate, data, encoding);
        encoding.cores.map_in_order(&inputs, BATCH, work, |_, member| write(&member))?;
        batch.clear();
    }
    write(&[&HEADER[..], &END_OF_FILE].concat())
}

/// Encodes `data` as one gzip member, with its BSIZE filled in.
fn member(deflate: &Deflate, data: &[u8], encoding: EncodeContext<'_>) -> Result<Vec<u8>> {
    let (mut member, header) = (Vec::new(), [&HEADER[..], &[0, 0]].concat());
    let encoding = EncodeContext { size: data.len() as u64, cores: &Cores::new(1), ..encoding };
    let mut encoder = gzip::encoder(deflate, &header, sink(&mut member), encoding)?;
    encoder.write_all(data)?;
    encoder.finish()?;
    let size =
        u16::try_from(member.len() - 1).map_err(|_| Error::unsupported("a BGZF block is too large"))?;
    member[HEADER.len()..header.len()].copy_from_slice(&size.to_le_bytes());
    Ok(member)
}
