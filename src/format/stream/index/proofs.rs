//! The part of an index that holds the [`Proofs`](crate::cache::Proofs) of packed bytes. It is a file of its own.
//!
//! Behind its header, each proof has its distance from the one before and its length, as LEB128 numbers, and its
//! CRC-32. A CRC-32 of all those ends the file.

use super::IndexFile;
use super::directory::{self, Kind};
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::{Error, Result};
use crate::cache::{Decoded, MAX_PROOF_LEN, Proof};

impl IndexFile {
    /// Gives `decoded` the proofs that an earlier mount has left of its `len` packed bytes.
    pub(super) fn load_proofs(&self, decoded: &Decoded, len: u64) {
        let Some(body) = self.read(Kind::Proofs) else { return };
        match body.and_then(|body| parse(&body, len)) {
            Ok(proofs) => decoded.proofs().add(proofs),
            Err(error) => {
                log::info!("the index's CRCs of packed bytes are not used: {error}");
                directory::remove(&self.directory, &self.name(Kind::Proofs));
            }
        }
    }

    /// Writes the proofs of `decoded`, unless it is so small that decoding proves it in a moment.
    pub fn keep_proofs(&self, decoded: &Decoded) {
        let proofs = decoded.proofs().overlapping(&(0..u64::MAX));
        if proofs.is_empty() || decoded.end() < super::MIN_INDEXED_SIZE {
            return;
        }
        if let Err(error) = self.write(Kind::Proofs, encode(&proofs)) {
            log::info!("the CRCs of packed bytes are not kept: {error}");
        }
    }
}

fn encode(proofs: &[Proof]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut reached = 0;
    for proof in proofs {
        bytes.put_varint(proof.range.start - reached).put_varint(proof.len()).put_u32(proof.crc);
        reached = proof.range.end;
    }
    bytes
}

/// Reads what [`encode`] wrote for an archive of `archive_len` bytes.
fn parse(body: &[u8], archive_len: u64) -> Result<Vec<Proof>> {
    let mut bytes = Bytes(body);
    let mut proofs = Vec::new();
    let mut reached = 0;
    while !bytes.is_empty() {
        let start = checked_sum(reached, bytes.varint()?)?;
        let len = bytes.varint()?;
        reached = checked_sum(start, len)?;
        if !(1..=MAX_PROOF_LEN).contains(&len) || reached > archive_len {
            return Err(Error::damaged("it is damaged"));
        }
        proofs.push(Proof { range: start..reached, crc: bytes.u32()? });
    }
    Ok(proofs)
}
