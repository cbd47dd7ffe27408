//! Text for people: names made safe to print, sizes, and suggestions for typos.

use std::fmt::{self, Display, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Shows bytes from a user or an archive so that they cannot steer a terminal or forge a log line.
#[derive(Clone, Copy)]
pub struct Escaped<'a>(pub &'a [u8]);

/// Makes a path safe to print; see [`Escaped`].
pub fn shown(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_bytes())
}

impl Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
                if character.is_control() || reorders {
                    write!(out, "{}", character.escape_default())?;
                } else {
                    out.write_char(character)?;
                }
            }
            write!(out, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// Names the first few of `names`, and counts the rest.
pub fn abbreviated_list<'a>(names: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut names = names.into_iter();
    let first: Vec<String> = names.by_ref().take(8).map(|name| Escaped(name).to_string()).collect();
    match names.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}

/// Writes a count with its noun: "1 file", "2 files".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The suffixes of sizes, each with its power of two, largest first.
const UNITS: [(char, u32); 5] = [('t', 40), ('g', 30), ('m', 20), ('k', 10), ('b', 0)];

/// Parses a number of bytes with an optional unit: `b`, `k`, `m`, `g` or `t`.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.to_ascii_lowercase();
    let with_unit = UNITS.iter().find_map(|&(unit, shift)| Some((text.strip_suffix(unit)?, shift)));
    let (digits, shift) = with_unit.unwrap_or((&text, 0));
    parse_number(digits)?.checked_mul(1 << shift)
}

/// Parses a size as people write it: as [`parse_size`] does, or with a fraction or a longer unit.
///
/// As in coreutils, `1g` and `1GiB` are 2^30 bytes, and `1GB` is 10^9. A fraction of a byte is dropped.
pub fn parse_human_size(text: &str) -> Option<u64> {
    let text = text.to_ascii_lowercase();
    let Some((number, unit)) = text.find(['k', 'm', 'g', 't']).map(|at| text.split_at(at)) else {
        return parse_size(&text);
    };
    let (_, shift) = UNITS.into_iter().find(|(letter, _)| unit.starts_with(*letter))?;
    let multiplier: u128 = match &unit[1..] {
        "" | "i" | "ib" => 1 << shift,
        "b" => 1000_u128.pow(shift / 10),
        _ => return None,
    };
    let number = number.strip_suffix(' ').unwrap_or(number);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = u128::from(parse_number(&[whole, fraction].concat())?);
    let divisor = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits * multiplier / divisor).try_into().ok()
}

/// Parses plain digits; unlike `str::parse` it takes no sign.
pub fn parse_number(text: &str) -> Option<u64> {
    if text.bytes().all(|byte| byte.is_ascii_digit()) { text.parse().ok() } else { None }
}

/// Writes a size exactly, as [`parse_size`] reads it.
pub fn exact_size(size: u64) -> String {
    let fits = |&(_, shift): &(char, u32)| size != 0 && size.trailing_zeros() >= shift;
    let (unit, shift) = UNITS.into_iter().find(fits).unwrap_or(('b', 0));
    format!("{}{unit}", size >> shift)
}

/// Writes a size rounded, for reading.
pub fn rounded_size(size: u64) -> impl Display {
    indicatif::HumanBytes(size)
}

/// Writes a number with commas between its thousands.
pub fn grouped(number: u64) -> impl Display {
    indicatif::HumanCount(number)
}

/// Writes a size both rounded and exactly: "2 GiB (2,147,483,648 bytes)".
///
/// Only a whole number of units has no decimals.
pub fn full_size(size: u64) -> String {
    if size < 1024 {
        return format!("{} bytes", grouped(size));
    }
    let mut rounded = rounded_size(size).to_string();
    if size.trailing_zeros() >= size.ilog2() / 10 * 10 {
        rounded = rounded.replace(".00", "");
    }
    format!("{rounded} ({} bytes)", grouped(size))
}

/// The choice that `typed` most likely meant.
pub fn closest<'a>(typed: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_ascii_lowercase();
    let distance = |choice: &str| strsim::damerau_levenshtein(&typed, &choice.to_ascii_lowercase());
    let best = choices.into_iter().min_by_key(|choice| distance(choice))?;
    (distance(best) <= typed.len().div_ceil(3)).then_some(best)
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_what_could_steer_a_terminal() {
        let shown = Escaped(b"a\n\x1b[2J\xff \xc3\xa9\xe2\x80\xae").to_string();
        assert_eq!(shown, r"a\n\u{1b}[2J\xff é\u{202e}");
    }

    #[test]
    fn human_sizes_follow_coreutils() {
        let sizes = [("7", 7), ("7b", 7), ("1GB", 1_000_000_000), ("1GiB", 1 << 30), ("1.5g", 3 << 29)];
        for (text, size) in
            sizes.into_iter().chain([("4.7 GB", 4_700_000_000), (".1k", 102), ("2Ti", 2 << 40)])
        {
            assert_eq!(parse_human_size(text), Some(size), "{text}");
        }
        for bad in ["", "g", ".g", "1.5", "1.5b", "1.2.3g", "-1g", "1gg", "1gé", "1e3k", "16777216t"] {
            assert_eq!(parse_human_size(bad), None, "{bad}");
        }
    }

    #[test]
    fn sizes_round_trip() {
        for (text, size) in [("0b", 0), ("900000b", 900_000), ("64k", 65_536), ("4g", 4 << 30)] {
            assert_eq!(parse_size(text), Some(size));
            assert_eq!(exact_size(size), text);
        }
        for bad in ["", "m", "-1", "+1", "1.5m", "1mm", "99999999999t"] {
            assert_eq!(parse_size(bad), None, "{bad}");
        }
    }
}
