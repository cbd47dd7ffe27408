//! The specification's `FilesInfo`: names, times and attributes, stored as one column for each.

use std::borrow::Cow;

use super::primitives::{
    BitVector, count, expect_inline, id, malformed, number, put_bits, put_defined, put_number, sized,
};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;
use crate::base::memory::large_vec;

/// The properties that have a number for each file, with its width in bytes.
const COLUMNS: [(u64, usize); 5] =
    [(id::CTIME, 8), (id::ATIME, 8), (id::MTIME, 8), (id::START_POS, 8), (id::WIN_ATTRIBUTES, 4)];

// Windows file attributes.
pub const READ_ONLY: u32 = 0x01;
pub const DIRECTORY: u32 = 0x10;
pub const ARCHIVE: u32 = 0x20;
pub const REPARSE_POINT: u32 = 0x400;
/// 7-Zip's extension: the upper half of the attributes is `st_mode`.
pub const UNIX: u32 = 0x8000;

/// All that `FilesInfo` says of one file or directory. Times are `FILETIME`s.
#[derive(Clone, Debug, Default)]
pub struct FileRow<'a> {
    /// Its path in UTF-16, little-endian, with no terminator.
    pub name: Cow<'a, [u8]>,
    /// Whether it has a substream, which is the opposite of `kEmptyStream`.
    pub has_stream: bool,
    pub is_directory: bool,
    /// `kAnti`: whether it stands for a file that an update is to delete.
    pub is_anti: bool,
    pub created: Option<u64>,
    pub accessed: Option<u64>,
    pub modified: Option<u64>,
    /// `kStartPos`, which packfs only carries over.
    pub start_position: Option<u64>,
    pub attributes: Option<u32>,
}

impl FileRow<'_> {
    /// The `st_mode` in the attributes, if they have one.
    pub fn unix_mode(&self) -> Option<u32> {
        let attributes = self.attributes?;
        (attributes & UNIX != 0 && attributes >> 16 != 0).then_some(attributes >> 16)
    }

    /// Whether a backslash in the name separates directories.
    pub fn is_from_windows(&self) -> bool {
        self.unix_mode().is_none()
    }

    /// Its values in the order of [`COLUMNS`].
    fn numbers(&self) -> [Option<u64>; 5] {
        [self.created, self.accessed, self.modified, self.start_position, self.attributes.map(u64::from)]
    }
}

/// The table of files, with its columns still unparsed.
#[derive(Default)]
pub struct FilesInfo<'a> {
    /// `NumFiles`.
    pub count: usize,
    /// Each property's id and bytes.
    properties: Vec<(u64, &'a [u8])>,
}

impl<'a> FilesInfo<'a> {
    /// Splits the record into its properties. `streams` is how many files have data.
    pub fn read(bytes: &mut Bytes<'a>, streams: usize) -> Result<Self> {
        // Each of the others takes at least a bit.
        let count = count(bytes, streams.saturating_add(bytes.len().saturating_mul(8)))?;
        let mut properties = Vec::new();
        loop {
            match number(bytes)? {
                id::END => return Ok(Self { count, properties }),
                id::DUMMY => drop(sized(bytes)?),
                _ if properties.len() > 255 => return Err(malformed("files have too many properties")),
                id => properties.push((id, sized(bytes)?)),
            }
        }
    }

    /// The bytes of the last property with this id.
    fn property(&self, id: u64) -> Option<Bytes<'a>> {
        self.properties.iter().rfind(|property| property.0 == id).map(|property| Bytes(property.1))
    }

    /// Whether the table has the property `id`.
    pub fn has(&self, id: u64) -> bool {
        self.property(id).is_some()
    }

    /// The properties that packfs does not know, such as a comment.
    pub fn others(&self) -> impl Iterator<Item = &(u64, &'a [u8])> {
        let is_known = |id: u64| {
            (id::EMPTY_STREAM..=id::NAME).contains(&id) || COLUMNS.iter().any(|column| column.0 == id)
        };
        self.properties.iter().filter(move |(id, _)| !is_known(*id))
    }

    /// Parses the rows in order, and passes each to `visit`.
    pub fn for_each(&self, mut visit: impl FnMut(FileRow<'a>) -> Result<()>) -> Result<()> {
        let bits = |id| self.property(id).map_or(BitVector::All(false), |bytes| BitVector::Listed(bytes.0));
        let (no_stream, empty_file, anti) = (bits(id::EMPTY_STREAM), bits(id::EMPTY_FILE), bits(id::ANTI));
        let mut names = self.property(id::NAME);
        if let Some(names) = &mut names {
            expect_inline(names)?;
        }
        let mut columns = Vec::new();
        for (id, width) in COLUMNS {
            columns.push(Column::open(self.property(id), self.count, width)?);
        }
        // Two of the flags are stored only for the files that have no stream.
        let mut empties = 0;
        for index in 0..self.count {
            let has_stream = !no_stream.get(index);
            let mut next = |column: usize| columns[column].next(index);
            visit(FileRow {
                name: names.as_mut().map(next_name).transpose()?.unwrap_or_default().into(),
                has_stream,
                is_directory: !has_stream && !empty_file.get(empties),
                is_anti: !has_stream && anti.get(empties),
                created: next(0)?,
                accessed: next(1)?,
                modified: next(2)?,
                start_position: next(3)?,
                attributes: next(4)?.map(|attributes| attributes as u32),
            })?;
            empties += usize::from(!has_stream);
        }
        Ok(())
    }

    /// All rows. They must have been listed before, which shows that `count` is within the limits.
    pub fn to_vec(&self) -> Result<Vec<FileRow<'a>>> {
        let mut files = large_vec(self.count);
        self.for_each(|file| {
            files.push(file);
            Ok(())
        })?;
        Ok(files)
    }
}

/// Takes one name and its terminator from the `kName` property.
fn next_name<'a>(names: &mut Bytes<'a>) -> Result<&'a [u8]> {
    let units = names
        .0
        .chunks_exact(2)
        .position(|unit| unit == [0, 0])
        .ok_or_else(|| malformed("names are missing"))?;
    Ok(&names.take(2 * units + 2)?[..2 * units])
}

/// A reader of one of the [`COLUMNS`].
struct Column<'a> {
    defined: BitVector<'a>,
    values: Bytes<'a>,
    width: usize,
}

impl<'a> Column<'a> {
    fn open(property: Option<Bytes<'a>>, count: usize, width: usize) -> Result<Self> {
        let Some(mut values) = property else {
            return Ok(Self { defined: BitVector::All(false), values: Bytes(&[]), width });
        };
        let defined = BitVector::read_defined(&mut values, count)?;
        expect_inline(&mut values)?;
        Ok(Self { defined, values, width })
    }

    /// The value of the row at `index`. It must be called for each row in turn.
    fn next(&mut self, index: usize) -> Result<Option<u64>> {
        if !self.defined.get(index) {
            return Ok(None);
        }
        Ok(Some(if self.width == 4 { self.values.u32()?.into() } else { self.values.u64()? }))
    }
}

/// Appends a `FilesInfo` with these rows. `others` are properties to write as they are, by id.
pub fn write(out: &mut Vec<u8>, files: &[&FileRow<'_>], others: &[(u64, &[u8])]) {
    put_number(out, files.len() as u64);
    let empties = || files.iter().filter(|file| !file.has_stream);
    let flags: [(u64, Vec<bool>); 3] = [
        (id::EMPTY_STREAM, files.iter().map(|file| !file.has_stream).collect()),
        (id::EMPTY_FILE, empties().map(|file| !file.is_directory).collect()),
        (id::ANTI, empties().map(|file| file.is_anti).collect()),
    ];
    for (id, flags) in flags.iter().filter(|(_, flags)| flags.contains(&true)) {
        let mut bits = Vec::new();
        put_bits(&mut bits, flags);
        begin_property(out, *id, &bits, 0, 1);
    }
    if files.iter().any(|file| !file.name.is_empty()) {
        begin_property(out, id::NAME, &[0], files.iter().map(|file| file.name.len() + 2).sum(), 4);
        for file in files {
            out.put(&file.name).put_u16(0);
        }
    }
    for (column, (id, width)) in COLUMNS.into_iter().enumerate() {
        let values: Vec<Option<u64>> = files.iter().map(|file| file.numbers()[column]).collect();
        let defined = values.iter().flatten().count();
        if defined == 0 {
            continue;
        }
        let mut head = Vec::new();
        put_defined(&mut head, &values);
        head.push(0);
        begin_property(out, id, &head, defined * width, width);
        for value in values.iter().flatten() {
            out.extend(&value.to_le_bytes()[..width]);
        }
    }
    for (id, bytes) in others {
        begin_property(out, *id, bytes, 0, 1);
    }
    put_number(out, id::END);
}

/// Appends a property up to the end of its `head`. The caller appends its body, of `body_len` bytes.
///
/// A `kDummy` before it makes the body start at a multiple of `alignment`, which compresses better.
fn begin_property(out: &mut Vec<u8>, id: u64, head: &[u8], body_len: usize, alignment: usize) {
    let mut prefix = Vec::new();
    put_number(&mut prefix, id);
    put_number(&mut prefix, (head.len() + body_len) as u64);
    let start = out.len() + prefix.len() + head.len();
    if !start.is_multiple_of(alignment) {
        let padding = (start + 2).next_multiple_of(alignment) - (start + 2);
        out.put(&[id::DUMMY as u8, padding as u8]).put(&[0; 8][..padding]);
    }
    out.put(&prefix).put(head);
}
