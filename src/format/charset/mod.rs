//! Legacy code pages for the names in a zip or a tar, and telling which one an archive uses.
//!
//! Nothing is ever replaced by a question mark: bytes that a code page lacks stay as they are.

mod detect;
mod language;

use encoding_rs::Encoding;
use oem_cp::code_table::{DECODING_TABLE_CP_MAP, ENCODING_TABLE_CP_MAP};

pub use detect::Detector;

use crate::base::error::{Error, Result};
use crate::base::text::{Escaped, closest};
use detect::mojibake_score;
use language::{LANGUAGES, Language};

/// Windows' numbers for code pages that the Encoding Standard knows by name.
const ALIASES: [(u16, &str); 6] =
    [(932, "shift_jis"), (936, "gbk"), (949, "euc-kr"), (950, "big5"), (20866, "koi8-r"), (65001, "utf-8")];

/// The names that are offered in place of an unknown one.
#[rustfmt::skip]
const COMMON_NAMES: [&str; 16] = [
    "utf-8", "cp437", "cp850", "cp852", "cp866", "windows-1250", "windows-1251", "windows-1252",
    "iso-8859-1", "iso-8859-2", "koi8-r", "shift_jis", "euc-jp", "gbk", "big5", "euc-kr",
];

/// A code page in which ASCII, and so `/`, stands for itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Charset(Mapping);

/// Where a code page's mapping comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Mapping {
    /// A DOS code page, by a number that `oem_cp` has.
    Dos(u16),
    /// An encoding of the WHATWG Encoding Standard.
    Standard(&'static Encoding),
}

impl Charset {
    /// The code page of the IBM PC, which the zip specification prescribes.
    pub const CP437: Self = Self(Mapping::Dos(437));

    /// Looks a code page up by a label or a number, such as `shift_jis`, `cp850` or `1251`.
    pub fn named(name: &str) -> Result<Self> {
        let label = name.to_ascii_lowercase();
        let digits = ["cp", "ibm", "windows"].iter().find_map(|prefix| label.strip_prefix(prefix));
        let number = digits.unwrap_or(&label).trim_start_matches('-').parse::<u16>().ok();
        let label = match number {
            Some(number) if DECODING_TABLE_CP_MAP.contains_key(&number) => {
                return Ok(Self(Mapping::Dos(number)));
            }
            Some(number) => match ALIASES.iter().find(|alias| alias.0 == number) {
                Some((_, label)) => (*label).into(),
                None => format!("cp{number}"),
            },
            None => label,
        };
        let encoding = Encoding::for_label(label.as_bytes()).filter(|found| found.is_ascii_compatible());
        encoding.map(Self::standard).ok_or_else(|| {
            let hint =
                closest(name, COMMON_NAMES).map(|name| format!("did you mean {name}? ")).unwrap_or_default();
            let (name, common) = (Escaped(name.as_bytes()), COMMON_NAMES.join(", "));
            Error::usage(format!("there is no charset '{name}'; {hint}common ones are {common}"))
        })
    }

    /// The OEM and the ANSI code page of Windows in `language`.
    fn of_language(language: &Language) -> Vec<Self> {
        [language.oem, language.ansi]
            .iter()
            .filter_map(|number| Self::named(&number.to_string()).ok())
            .collect()
    }

    /// The OEM and ANSI code pages of Windows in any language. Some come more than once.
    pub fn of_windows() -> Vec<Self> {
        [Self::CP437].into_iter().chain(LANGUAGES.iter().flat_map(Self::of_language)).collect()
    }

    /// The code pages in which other text may be, given that of the `names` and the user's locale.
    pub fn likely(names: Option<&Self>) -> Vec<Self> {
        let mut likely: Vec<Self> = names.into_iter().cloned().collect();
        let mut pairs = LANGUAGES.iter().map(Self::of_language);
        likely.extend(names.and_then(|names| pairs.find(|pair| pair.contains(names))).unwrap_or_default());
        likely.extend(Language::of_user().map(Self::of_language).unwrap_or_default());
        likely
    }

    /// Wraps `encoding`. Both crates have code page 866, which must compare equal from either.
    fn standard(encoding: &'static Encoding) -> Self {
        Self(if encoding == encoding_rs::IBM866 { Mapping::Dos(866) } else { Mapping::Standard(encoding) })
    }

    /// The canonical name, which [`Self::named`] reads back.
    pub fn name(&self) -> String {
        match self.0 {
            Mapping::Dos(number) => format!("cp{number}"),
            Mapping::Standard(encoding) => encoding.name().to_ascii_lowercase(),
        }
    }

    /// Decodes `bytes`. `None` if they are not valid in this code page.
    fn text(&self, bytes: &[u8]) -> Option<String> {
        match self.0 {
            Mapping::Dos(number) => DECODING_TABLE_CP_MAP.get(&number)?.decode_string_checked(bytes),
            Mapping::Standard(encoding) => {
                encoding.decode_without_bom_handling_and_without_replacement(bytes).map(Into::into)
            }
        }
    }

    /// Converts `name` to UTF-8, or gives it back as it is if it is not valid in this code page.
    pub fn decode(&self, name: &[u8]) -> Vec<u8> {
        self.text(name).map_or_else(|| name.to_vec(), String::into_bytes)
    }

    /// The bytes that [`Self::decode`] turns into `name`, if there are any.
    pub fn encode(&self, name: &[u8]) -> Option<Vec<u8>> {
        let bytes = match (str::from_utf8(name), &self.0) {
            (Err(_), _) => name.to_vec(),
            (Ok(text), Mapping::Dos(number)) => {
                oem_cp::encode_string_checked(text, ENCODING_TABLE_CP_MAP.get(number)?)?
            }
            (Ok(text), Mapping::Standard(encoding)) => encoding.encode(text).0.into_owned(),
        };
        (self.decode(&bytes) == name).then_some(bytes)
    }

    /// Whether `name` is more likely in this code page than in UTF-8. A short one can be valid in both.
    pub fn explains(&self, name: &[u8]) -> bool {
        let Ok(utf8) = str::from_utf8(name) else { return true };
        self.text(name).is_some_and(|text| mojibake_score(&text) == 0) && mojibake_score(utf8) > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_text_round_trip() {
        for name in COMMON_NAMES.into_iter().chain(["CP932", "IBM-850", "1251", "latin1"]) {
            let charset = Charset::named(name).unwrap();
            assert_eq!(Charset::named(&charset.name()).unwrap(), charset);
        }
        let japanese = Charset::named("cp932").unwrap();
        assert_eq!(japanese.encode("表".as_bytes()).unwrap(), b"\x95\x5c");
        assert_eq!(japanese.encode("é".as_bytes()), None);
        assert_eq!(japanese.decode(b"a\x95"), b"a\x95");
        assert!(Charset::named("shiftjis").unwrap_err().to_string().contains("did you mean shift_jis?"));
        assert!(Charset::named("utf-16").is_err());
    }

    #[test]
    fn tells_utf8_from_what_only_looks_like_it() {
        let chinese = Charset::named("gbk").unwrap();
        assert!(chinese.explains(b"\xc4\xbf\xc2\xbc"));
        assert!(!chinese.explains("目录".as_bytes()) && !chinese.explains("café".as_bytes()));
    }
}
