//! One member as the catalog stores it. The bytes may come from an index, so reading trusts nothing.

use super::member::Member;
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::Result;
use crate::format::stream::record;

pub fn encode(member: &Member, out: &mut Vec<u8>) {
    let Member { extent, entry, is_binary } = member;
    out.put_varint(extent.start).put_varint(extent.end - extent.start).put_u8((*is_binary).into());
    record::encode(entry, out);
}

pub fn decode(bytes: &mut Bytes<'_>) -> Result<Member> {
    let start = checked_sum(bytes.varint()?, 0)?;
    let extent = start..checked_sum(start, bytes.varint()?)?;
    Ok(Member { extent, is_binary: bytes.u8()? != 0, entry: record::decode(bytes)? })
}
