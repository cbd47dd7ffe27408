//! cpio archives, as cpio(5) describes them: old binary, odc, newc and crc. They are only read.

mod header;
mod links;
mod scan;

use header::Header;
pub use scan::list;

/// Whether `head` starts with a header, and with a pathname that ends where `c_namesize` says.
pub fn probe(head: &[u8]) -> bool {
    let Some(header) = Header::parse(head) else { return false };
    let (rest, namesize) = (&head[header.dialect.header_size()..], header.namesize as usize);
    let name = &rest[..namesize.min(rest.len())];
    match name.iter().position(|byte| *byte == 0) {
        Some(end) => end > 0 && name[end..].iter().all(|byte| *byte == 0),
        // The name goes on behind `head`, which is too little to go by after a magic of two bytes.
        None => name.len() < namesize && head.starts_with(b"07070"),
    }
}
