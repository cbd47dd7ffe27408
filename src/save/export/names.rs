//! Gives files whose names the target cannot store others that it can, so that no data is left behind.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use crate::base::limits::MAX_NAME_LENGTH;

/// The new path of each of `paths` that needs one. A directory must come before what it holds.
///
/// In a name that `can_store` refuses, the bytes at fault become `%XX`. A number is added if that is taken.
pub fn mend<'a>(paths: &[&'a [u8]], can_store: impl Fn(&[u8]) -> bool) -> HashMap<&'a [u8], Vec<u8>> {
    let mut mended: HashMap<&[u8], Vec<u8>> = HashMap::new();
    let mut taken = HashSet::new();
    let original: LazyCell<HashSet<&[u8]>, _> = LazyCell::new(|| paths.iter().copied().collect());
    for &path in paths {
        let start = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
        let (above, name) = path.split_at(start);
        let new_above = mended.get(&path[..start.saturating_sub(1)]).map(|new| [new, &b"/"[..]].concat());
        if can_store(name) {
            if let Some(new_above) = new_above {
                mended.insert(path, [&new_above, name].concat());
            }
            continue;
        }
        let escaped = escape(name, &can_store);
        let mut number = 0;
        let new_name = loop {
            let suffix = if number == 0 { String::new() } else { format!(" ({number})") };
            let kept = escaped.floor_char_boundary(MAX_NAME_LENGTH - suffix.len());
            let candidate = format!("{}{suffix}", &escaped[..kept]);
            let sibling = [above, candidate.as_bytes()].concat();
            if !original.contains(&sibling[..]) && taken.insert(sibling) {
                break candidate;
            }
            number += 1;
        };
        mended.insert(path, [new_above.as_deref().unwrap_or(above), new_name.as_bytes()].concat());
    }
    mended
}

/// Writes as `%XX` each byte that is no UTF-8, or belongs to a character that cannot be stored.
fn escape(name: &[u8], can_store: impl Fn(&[u8]) -> bool) -> String {
    let percent = |bytes: &[u8]| bytes.iter().map(|byte| format!("%{byte:02X}")).collect::<String>();
    let mut escaped = String::new();
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars().map(String::from) {
            escaped +=
                &if can_store(character.as_bytes()) { character } else { percent(character.as_bytes()) };
        }
        escaped += &percent(chunk.invalid());
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mended_name_takes_no_other_and_its_directory_moves_whole() {
        let paths: [&[u8]; 4] = [b"a\xff", b"a\xff/b", b"a\xff/\xfe", b"a%FF"];
        let mended = mend(&paths, |name| str::from_utf8(name).is_ok());
        let new = paths.map(|path| mended.get(path).map(|new| str::from_utf8(new).unwrap()));
        assert_eq!(new, [Some("a%FF (1)"), Some("a%FF (1)/b"), Some("a%FF (1)/%FE"), None]);
    }
}
