//! Stored names, which are UTF-16LE that need not be valid, and the UTF-8 paths that they show as.

use std::collections::HashMap;

const SLASH: [u8; 2] = *b"/\0";
const BACKSLASH: [u8; 2] = *b"\\\0";

/// The UTF-16 code units of a name.
fn units(name: &[u8]) -> &[[u8; 2]] {
    name.as_chunks().0
}

/// Whether a name is all ASCII, as most are. With no early exit, this takes many units at a time.
fn is_ascii(name: &[u8]) -> bool {
    units(name).iter().fold(0, |bits, unit| bits | u16::from_le_bytes(*unit)) < 0x80
}

/// The characters of a name, with `None` for an unpaired surrogate.
fn characters(name: &[u8]) -> impl Iterator<Item = Option<char>> {
    char::decode_utf16(units(name).iter().map(|unit| u16::from_le_bytes(*unit))).map(Result::ok)
}

/// The UTF-8 path that a name shows as. An unpaired surrogate becomes U+FFFD.
pub fn decode(name: &[u8], backslash_separates: bool) -> Vec<u8> {
    if is_ascii(name) {
        let separator = if backslash_separates { b'\\' } else { b'/' };
        let shown = |unit: &[u8; 2]| u16::from_le_bytes(*unit) as u8;
        return units(name)
            .iter()
            .map(shown)
            .map(|byte| if byte == separator { b'/' } else { byte })
            .collect();
    }
    let shown = |character| match character {
        Some('\\') if backslash_separates => '/',
        Some(character) => character,
        None => char::REPLACEMENT_CHARACTER,
    };
    characters(name).map(shown).collect::<String>().into_bytes()
}

/// The same name with a slash for each backslash.
pub fn with_slashes(name: &[u8]) -> Vec<u8> {
    units(name).iter().flat_map(|&unit| if unit == BACKSLASH { SLASH } else { unit }).collect()
}

/// The stored forms of the path components that have unpaired surrogates, by how they show.
///
/// Without them, moving such a file or adding one to such a directory would store U+FFFD instead.
#[derive(Default)]
pub struct Surrogates(HashMap<Vec<u8>, Vec<u8>>);

impl Surrogates {
    /// Remembers those components of a stored name that have unpaired surrogates. The last one counts only
    /// `with_last`.
    pub fn note(&mut self, name: &[u8], backslash_separates: bool, with_last: bool) {
        if is_ascii(name) || characters(name).all(|character| character.is_some()) {
            return;
        }
        let mut components =
            units(name).split(|&unit| unit == SLASH || backslash_separates && unit == BACKSLASH);
        if !with_last {
            components.next_back();
        }
        for component in components.map(<[_]>::as_flattened) {
            if characters(component).any(|character| character.is_none()) {
                self.0.entry(decode(component, false)).or_insert_with(|| component.to_vec());
            }
        }
    }
}

/// The name to store for `path`. `own` is from the row's old name, and `directories` from all rows.
pub fn encode(path: &[u8], is_directory: bool, own: &Surrogates, directories: &Surrogates) -> Vec<u8> {
    let path = String::from_utf8_lossy(path);
    let mut components = path.split('/').peekable();
    let mut name = Vec::new();
    while let Some(component) = components.next() {
        let is_last = components.peek().is_none();
        let mut stored = own.0.get(component.as_bytes());
        if is_directory || !is_last {
            stored = stored.or(directories.0.get(component.as_bytes()));
        }
        match stored {
            Some(stored) => name.extend(stored),
            None => name.extend(component.encode_utf16().flat_map(u16::to_le_bytes)),
        }
        if !is_last {
            name.extend(SLASH);
        }
    }
    name
}
