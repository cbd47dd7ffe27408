//! An entry as a catalog stores it. The bytes may come from an index, so reading trusts nothing.

use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::Result;
use crate::base::time::Timestamp;
use crate::format::{Data, Entry, Kind, Metadata, Span};

/// Appends `entry`, all but its time of creation, which no sequential format has.
pub fn encode(entry: &Entry, out: &mut Vec<u8>) {
    let Entry { path, kind, metadata, data } = entry;
    out.put_counted(path);
    match kind {
        Kind::File => out.put_u8(b'0'),
        Kind::HardLink(target) => out.put_u8(b'1').put_counted(target),
        Kind::Symlink => out.put_u8(b'2'),
        Kind::CharDevice { major, minor } => out.put_u8(b'3').put_u32(*major).put_u32(*minor),
        Kind::BlockDevice { major, minor } => out.put_u8(b'4').put_u32(*major).put_u32(*minor),
        Kind::Directory => out.put_u8(b'5'),
        Kind::Fifo => out.put_u8(b'6'),
        Kind::Socket => out.put_u8(b's'),
    };
    for number in [metadata.mode, metadata.uid, metadata.gid] {
        out.put_varint(number.map_or(0, |number| u64::from(number) + 1));
    }
    for time in [metadata.modified, metadata.accessed] {
        out.put_u8(time.is_some().into());
        if let Some(time) = time {
            out.put_varint(time.seconds() as u64).put_varint(time.nanos().into());
        }
    }
    out.put_varint(metadata.xattrs.len() as u64);
    for (name, value) in &metadata.xattrs {
        out.put_counted(name).put_counted(value);
    }
    match data {
        Data::Stored(range) => out.put_u8(0).put_varint(range.start).put_varint(range.end - range.start),
        Data::Inline(bytes) => out.put_u8(1).put_counted(bytes),
        Data::Sparse { size, spans } => {
            out.put_u8(2).put_varint(*size).put_varint(spans.len() as u64);
            for span in spans {
                out.put_varint(span.offset).put_varint(span.address).put_varint(span.len);
            }
            out
        }
    };
}

/// Takes one entry that [`encode`] wrote.
pub fn decode(bytes: &mut Bytes<'_>) -> Result<Entry> {
    let size = |bytes: &mut Bytes<'_>| checked_sum(bytes.varint()?, 0);
    let range =
        |bytes: &mut Bytes<'_>| size(bytes).and_then(|start| Ok(start..checked_sum(start, bytes.varint()?)?));
    let path = bytes.counted()?.into();
    let kind = match bytes.u8()? {
        b'1' => Kind::HardLink(bytes.counted()?.into()),
        b'2' => Kind::Symlink,
        b'3' => Kind::CharDevice { major: bytes.u32()?, minor: bytes.u32()? },
        b'4' => Kind::BlockDevice { major: bytes.u32()?, minor: bytes.u32()? },
        b'5' => Kind::Directory,
        b'6' => Kind::Fifo,
        b's' => Kind::Socket,
        _ => Kind::File,
    };
    let number = |bytes: &mut Bytes<'_>| {
        bytes.varint().map(|number| number.checked_sub(1).map(|number| number as u32))
    };
    let time = |bytes: &mut Bytes<'_>| -> Result<_> {
        if bytes.u8()? == 0 {
            return Ok(None);
        }
        Ok(Some(Timestamp::new(bytes.varint()? as i64, bytes.varint()? as u32)))
    };
    let metadata = Metadata {
        mode: number(bytes)?,
        uid: number(bytes)?,
        gid: number(bytes)?,
        modified: time(bytes)?,
        accessed: time(bytes)?,
        created: None,
        xattrs: (0..bytes.varint()?)
            .map(|_| Ok((bytes.counted()?.into(), bytes.counted()?.into())))
            .collect::<Result<_>>()?,
    };
    let span =
        |bytes: &mut Bytes<'_>| Ok(Span { offset: size(bytes)?, address: size(bytes)?, len: size(bytes)? });
    let data = match bytes.u8()? {
        0 => Data::Stored(range(bytes)?),
        1 => Data::Inline(bytes.counted()?.into()),
        _ => Data::Sparse {
            size: size(bytes)?,
            spans: (0..bytes.varint()?).map(|_| span(bytes)).collect::<Result<_>>()?,
        },
    };
    Ok(Entry { path, kind, metadata, data })
}
