//! Verifies the password at mount time, so that a wrong one never shows up later as damage.
//!
//! RAR 5 stores a value that the right password derives. With anything older, only decoding a member tells,
//! so the cheapest are tried first. Members may have different passwords, and it is enough that one opens.

use std::io::{self, Read};

use super::blocks::{MemberTable, PlacedMember};
use crate::base::bytes::Checksum;
use crate::base::error::{Cause, Result};
use crate::base::progress::Metered;
use crate::base::secret::wrong_password;
use crate::cache::Blocks;
use crate::codec::rar::Method;
use crate::format::OpenOptions;

/// On how many members the password is tried. Each may have a salt of its own, and a key takes long to derive.
const MAX_TRIED: usize = 16;
/// No further member is tried once this many bytes have been decoded.
const MAX_DECODED: u64 = 64 << 20;
/// How many bytes must decode to prove a password. Garbage does not pass for this much compressed data.
const PROOF_SIZE: u64 = 1 << 20;
/// This many zeros behind a stored member prove as much as a CRC does.
const MIN_PADDING: u64 = 4;

/// A member that can show whether the password is right.
struct Witness<'a> {
    block: usize,
    placed: &'a PlacedMember,
    /// How many bytes of the block have to be decoded for that.
    cost: u64,
}

/// Fails if something is encrypted, and the password opens none of the members that it is tried on.
pub fn verify(table: &MemberTable, open_options: &OpenOptions) -> Result<()> {
    if !table.is_encrypted() {
        return Ok(());
    }
    open_options.cache.decoding().keys.password()?;
    let mut witnesses: Vec<Witness<'_>> =
        (0..table.count()).filter_map(|block| Witness::of(table, block)).collect();
    witnesses.sort_by_key(|witness| witness.cost);
    let mut decoded: u64 = 0;
    for witness in witnesses.iter().take(MAX_TRIED) {
        match witness.accepts_password(table, open_options) {
            Ok(true) => return Ok(()),
            // What cannot be decoded with any password fails when it is read, with the true reason.
            Err(error) if error.cause == Cause::Unsupported && witness.cost > 0 => return Ok(()),
            Err(error) if !error.is_damage() && error.cause != Cause::Password => return Err(error),
            _ => decoded = decoded.saturating_add(witness.cost),
        }
        if decoded > MAX_DECODED {
            break;
        }
    }
    if witnesses.is_empty() { Ok(()) } else { Err(wrong_password()) }
}

impl<'a> Witness<'a> {
    /// The first encrypted member of `block` that can tell a wrong password.
    fn of(table: &'a MemberTable, block: usize) -> Option<Self> {
        table.members_of(block).iter().find_map(|placed| {
            let (member, start) = (&placed.member, table.range(block).start);
            let cost = match member.method {
                _ if member.cipher?.checks_password() => 0,
                _ if member.size == 0 || member.checksum.is_none() || !placed.is_whole => return None,
                Method::Unknown(_) => return None,
                // Any bytes are valid in these, so only the checksum tells.
                Method::Store | Method::Rar15 => placed.addresses.end - start,
                _ => placed.addresses.start - start + member.size.min(PROOF_SIZE),
            };
            Some(Self { block, placed, cost })
        })
    }

    /// Whether the member opens. Damage and [`wrong_password`] say that it does not.
    fn accepts_password(&self, table: &MemberTable, open_options: &OpenOptions) -> Result<bool> {
        let (member, decoding) = (&self.placed.member, open_options.cache.decoding());
        if let Some(cipher) = member.cipher.filter(|cipher| cipher.checks_password()) {
            return cipher.decryptor(&decoding.keys).map(|_| true);
        }
        if let Some(plain) = table.in_place(self.placed)
            && plain.len() >= member.size + MIN_PADDING
            && plain.bytes(member.size, MIN_PADDING)?.iter().all(|byte| *byte == 0)
        {
            return Ok(true);
        }
        open_options.progress.begin("checking the password", self.cost);
        let mut decoded =
            Metered(table.as_run(self.block).decoder(decoding)?, &open_options.progress).take(self.cost);
        let before = self.placed.addresses.start - table.range(self.block).start;
        io::copy(&mut decoded.by_ref().take(before), &mut io::sink())?;
        let crc = Checksum::of(decoded)?.value();
        // The decoder has verified any other kind of checksum.
        let expected = member.checksum.and_then(|checksum| checksum.plain_crc());
        Ok(self.cost - before < member.size || expected.is_none_or(|expected| expected == crc))
    }
}
