//! One member as the catalog stores it. The bytes may come from an index, so reading trusts nothing.

use super::member::TarMember;
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::Result;
use crate::format::stream::record;

/// Appends `member` to a catalog's bytes.
pub fn encode(member: &TarMember, out: &mut Vec<u8>) {
    let TarMember { extent, entry, is_binary } = member;
    out.put_varint(extent.start).put_varint(extent.end - extent.start).put_u8((*is_binary).into());
    record::encode(entry, out);
}

/// Reads the next member from a catalog's bytes.
pub fn decode(bytes: &mut Bytes<'_>) -> Result<TarMember> {
    let start = checked_sum(bytes.varint()?, 0)?;
    let extent = start..checked_sum(start, bytes.varint()?)?;
    Ok(TarMember { extent, is_binary: bytes.u8()? != 0, entry: record::decode(bytes)? })
}
