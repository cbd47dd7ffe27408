//! Builds a file's data from its extents.

use crate::base::error::Result;
use crate::base::memory::try_reserve;
use crate::format::{Data, Span};

/// Appends a span to a file's, joining it to the last if it continues that.
pub fn push_span(spans: &mut Vec<Span>, span: Span) -> Result<()> {
    match spans.last_mut() {
        _ if span.len == 0 => {}
        Some(last) if last.offset + last.len == span.offset && last.address + last.len == span.address => {
            last.len += span.len;
        }
        _ => {
            try_reserve("a file's extents", spans, 1)?;
            spans.push(span);
        }
    }
    Ok(())
}

/// The data of a file of `size` bytes, which are zeros but for `spans`.
pub fn data_of(size: u64, spans: Vec<Span>) -> Data {
    match spans[..] {
        _ if size == 0 => Data::EMPTY,
        [Span { address, len, .. }] if len == size => Data::Stored(address..address + len),
        _ => Data::Sparse { size, spans },
    }
}
