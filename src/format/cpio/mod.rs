//! cpio archives, which are only read: old binary, odc, newc and crc as cpio(5) describes them, and what
//! HP-UX, afio and rpm have made of those.
//!
//! [`scan`] lists the archives of one stream, and [`joined`] the streams of one file.

mod header;
mod joined;
mod links;
mod package;
mod scan;

pub use header::{Dialect, Header, split_device};
pub use joined::{is_inside, open};
pub use package::{Digest, FileTable};
pub use scan::{list, list_payload};

/// Whether `head` starts with a header, and with a pathname that ends where `c_namesize` says.
pub fn probe(head: &[u8]) -> bool {
    let Some(header) = Header::parse(head) else { return false };
    let (rest, namesize) = (&head[header.dialect.header_size()..], header.namesize as usize);
    let name = &rest[..namesize.min(rest.len())];
    match name.iter().position(|byte| *byte == 0) {
        Some(end) => end > 0 && name[end..].iter().all(|byte| *byte == 0),
        // The name goes on behind `head`, which is too little to go by after a magic of two bytes.
        None => name.len() < namesize && !matches!(header.dialect, Dialect::Binary(_)),
    }
}
