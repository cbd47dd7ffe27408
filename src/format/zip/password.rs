//! Verifies the password at mount time, so that a wrong one never shows up later as garbage.
//!
//! Members may have different passwords. It is enough that one of them opens. A zip does not say
//! which bytes its password was turned into, and Windows programs use a code page, so a password
//! that is not ASCII has several encodings to try.

use super::coding::Cipher;
use super::members::MemberTable;
use crate::base::error::Result;
use crate::base::secret::{Password, wrong_password};
use crate::cache::Blocks;
use crate::codec::cipher::Keyring;
use crate::format::charset::Charset;
use crate::graph::DecodeContext;

/// On how many members the password is tried. An AES key takes about a millisecond to derive, so a wrong
/// password is not tried on them all.
const MAX_TRIED: usize = 4096;
/// The same for each other encoding of the password.
const MAX_TRIED_REENCODED: usize = 64;
/// This many check bytes of the traditional cipher prove as much as a CRC does.
const CHECK_BYTES: usize = 4;
/// How many bytes must decode to prove a password. Garbage does not pass for this much compressed data.
const PROOF_SIZE: u64 = 1 << 20;

/// Fails unless the password opens a member, and leaves the encoding that works in the keyring. `charset`
/// is that of the names.
pub fn verify(members: &MemberTable, charset: Option<&Charset>) -> Result<()> {
    let mut encrypted: Vec<usize> =
        (0..members.count()).filter(|index| members.list[*index].coding.cipher.is_some()).collect();
    if encrypted.is_empty() {
        return Ok(());
    }
    let keys = &members.decoding.keys;
    keys.password()?;
    encrypted.sort_by_key(|index| members.size(*index));
    // Two bytes verify a password for AES, and one for the traditional cipher.
    let needed =
        if members.list[encrypted[0]].coding.cipher == Some(Cipher::Traditional) { CHECK_BYTES } else { 1 };
    let passes = |index: &usize| members.try_password(*index, &members.decoding).is_ok();
    if encrypted.get(..needed).is_some_and(|first| first.iter().all(passes))
        || opens_any(members, &encrypted, &members.decoding, MAX_TRIED)?
    {
        return Ok(());
    }
    let mut charsets = Charset::likely(charset);
    // With only a check byte to go by, each further try makes a wrong password likelier to pass.
    if encrypted.iter().any(|index| can_prove(members, *index)) {
        charsets.extend(Charset::of_windows());
    }
    for password in other_encodings(&keys.password()?, &charsets) {
        let tried = password.clone();
        let decoding = DecodeContext { keys: Keyring::new(|_| Ok(tried)), ..members.decoding.clone() };
        if opens_any(members, &encrypted, &decoding, MAX_TRIED_REENCODED)? {
            keys.set_zip_password(password);
            return Ok(());
        }
    }
    Err(wrong_password())
}

/// The other bytes that `password` may have been: if it is UTF-8, its encoding in each of `charsets`, and
/// otherwise its decoding from each.
fn other_encodings(password: &Password, charsets: &[Charset]) -> Vec<Password> {
    let mut encodings = Vec::new();
    for charset in charsets {
        let bytes = match str::from_utf8(password.bytes()) {
            Ok(_) => charset.encode(password.bytes()),
            Err(_) => Some(charset.decode(password.bytes())),
        };
        if let Some(other) = bytes.map(Password::new)
            && other != *password
            && !encodings.contains(&other)
        {
            encodings.push(other);
        }
    }
    encodings
}

/// Whether decoding the member can prove a password: it has data, and a method that packfs knows.
fn can_prove(members: &MemberTable, index: usize) -> bool {
    members.size(index) > 0 && members.list[index].coding.is_known()
}

/// Whether the password of `decoding` opens one of up to `limit` of the `encrypted` members.
fn opens_any(
    members: &MemberTable,
    encrypted: &[usize],
    decoding: &DecodeContext,
    limit: usize,
) -> Result<bool> {
    let provable: Vec<usize> = encrypted.iter().copied().filter(|index| can_prove(members, *index)).collect();
    if provable.is_empty() {
        return Ok(encrypted.iter().take(limit).any(|index| members.try_password(*index, decoding).is_ok()));
    }
    for &index in provable.iter().step_by(provable.len().div_ceil(limit)) {
        // Stored bytes have no structure that could break, so only their checksum tells.
        let enough = if members.list[index].coding.is_stored() { u64::MAX } else { PROOF_SIZE };
        if members.decodes(index, decoding, enough)? {
            return Ok(true);
        }
    }
    Ok(false)
}
