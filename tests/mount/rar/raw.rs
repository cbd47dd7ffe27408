//! RAR 5 archives built byte by byte, for the records that `rars` does not write.

const LINK_RECORD: u8 = 5;

fn varint(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    [bytes, vec![value as u8]].concat()
}

/// `bytes` behind their length.
fn counted(bytes: &[u8]) -> Vec<u8> {
    [&varint(bytes.len() as u64), bytes].concat()
}

fn header(body: &[u8]) -> Vec<u8> {
    let body = counted(body);
    [&crc32fast::hash(&body).to_le_bytes(), &body[..]].concat()
}

/// A member from Unix, with the mode 640.
pub struct File<'a> {
    pub name: &'a str,
    pub packed: &'a [u8],
    pub size: u64,
    pub compression: u64,
    /// Each extra record, from its type on.
    pub records: Vec<Vec<u8>>,
}

impl<'a> File<'a> {
    pub fn stored(name: &'a str, data: &'a [u8], records: &[&[u8]]) -> Self {
        let records = records.iter().map(|record| record.to_vec()).collect();
        Self { name, packed: data, size: data.len() as u64, compression: 0, records }
    }

    /// A link of the redirection type `kind`.
    pub fn link(name: &'a str, kind: u8, target: &str) -> Self {
        Self::stored(name, b"", &[&[&[LINK_RECORD, kind, 0], &counted(target.as_bytes())[..]].concat()])
    }

    fn bytes(&self) -> Vec<u8> {
        let extra: Vec<u8> = self.records.iter().flat_map(|record| counted(record)).collect();
        let before_crc = [2, 3, extra.len() as u64, self.packed.len() as u64, 4, self.size, 0o100_640];
        let mut body = before_crc.map(varint).concat();
        body.extend(crc32fast::hash(self.packed).to_le_bytes());
        body.extend([varint(self.compression), varint(1), counted(self.name.as_bytes()), extra].concat());
        [&header(&body), self.packed].concat()
    }
}

pub fn archive(files: &[File<'_>]) -> Vec<u8> {
    let files = files.iter().flat_map(File::bytes).collect();
    [b"Rar!\x1a\x07\x01\0".to_vec(), header(&[1, 0, 0]), files, header(&[5, 0, 0])].concat()
}
