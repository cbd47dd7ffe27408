//! Finds a record of an archive's length in the bytes around it. A save would leave it stale.

use std::ops::Range;

/// The numbers that change with an archive's length, and that a stub might therefore record.
pub struct ArchiveLengths([u64; 5]);

impl ArchiveLengths {
    /// The numbers for an archive that takes up `archive` in a file of `file_len` bytes.
    pub fn of(archive: &Range<u64>, file_len: u64) -> Self {
        let Range { start, end } = *archive;
        // `tail -c +N` counts from 1.
        Self([end - start, end, end.saturating_add(1), file_len, file_len - start])
    }

    /// Whether `text`, which may be long, has one of the numbers as a word: in decimal, or in hexadecimal
    /// behind `0x`.
    pub fn are_in_text(&self, text: &[u8]) -> bool {
        words(&String::from_utf8_lossy(text)).any(|word| {
            let number = match word.strip_prefix("0x") {
                Some(digits) => u64::from_str_radix(digits, 16),
                // The digits may stand right behind an option, as in `-c100`.
                None => word.trim_matches(char::is_alphabetic).parse(),
            };
            number.is_ok_and(|number| self.0.contains(&number))
        })
    }

    /// Whether a short header or footer has one of the numbers: in binary of either byte order, or in any
    /// usual digits.
    ///
    /// In a long run of bytes, one of these forms would occur by chance.
    pub fn are_in_record(&self, record: &[u8]) -> bool {
        let text = String::from_utf8_lossy(record);
        self.are_in_text(record)
            || self.0.iter().any(|&length| {
                let low = length as u32;
                let is_binary = |field: &[u8]| field == low.to_le_bytes() || field == low.to_be_bytes();
                let is_spelled =
                    |word: &str| [8, 16].iter().any(|&radix| u64::from_str_radix(word, radix) == Ok(length));
                (low != 0 && record.windows(4).any(is_binary))
                    // Fields of a fixed width need nothing between them.
                    || text.contains(&format!("0{length}"))
                    || words(&text).any(is_spelled)
            })
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character: char| !character.is_ascii_alphanumeric())
}
