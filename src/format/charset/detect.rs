//! Tells the code page of legacy names.
//!
//! The widespread code pages compete by how well formed their words are. That cannot tell one
//! alphabet from another, so the winner then meets the rarer ones, and those of the user's locale,
//! in a contest of letter frequencies. A rarer one has to win by a margin.

use std::collections::HashSet;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};

use super::language::{FOREIGN_LETTER_COST, LANGUAGES, Language};
use super::{Charset, Mapping};

/// How many bytes of names are kept. More do not improve a guess.
const MAX_SAMPLE_SIZE: usize = 64 << 10;
/// The same for letter frequencies, which take longer to count.
const MAX_LETTER_SAMPLE_SIZE: usize = 8 << 10;

/// The OEM code pages of Turkish, Greek, Hebrew, Arabic and Baltic Windows.
const RARER_CODE_PAGES: [u16; 5] = [857, 737, 862, 720, 775];
/// The cost of being a rarer code page. All costs are in bits, and the lowest total wins.
const RARE_CODE_PAGE_COST: f64 = 4.0;
/// The cost of not being a code page of the user's locale.
const FOREIGN_CODE_PAGE_COST: f64 = 5.0;
/// The cost of each point of [`mojibake_score`].
const MOJIBAKE_COST: f64 = 3.0;
/// The cost of a Chinese, Japanese or Korean character that is in everyday use, and of any other.
const COMMON_CJK_COST: f64 = 9.0;
const RARE_CJK_COST: f64 = 18.0;
/// The cost of an ASCII character, which another code page may take for half of a double-byte one.
const ASCII_COST: f64 = 4.0;

/// Guesses one code page from all of an archive's names that are not UTF-8.
#[derive(Default)]
pub struct Detector {
    /// The path components that are not ASCII, one a line.
    sample: Vec<u8>,
}

impl Detector {
    /// Adds a path to the evidence.
    pub fn feed(&mut self, name: &[u8]) {
        for component in name.split(|byte| *byte == b'/').filter(|component| !component.is_ascii()) {
            if self.sample.len() < MAX_SAMPLE_SIZE {
                self.sample.extend(component.iter().chain(b"\n"));
            }
        }
    }

    /// The likeliest code page. `None` if nothing was fed.
    pub fn guess(self) -> Option<Charset> {
        self.guess_for(Language::of_user())
    }

    /// Like [`Self::guess`], for a user whose locale has the given language.
    fn guess_for(self, user: Option<&Language>) -> Option<Charset> {
        if self.sample.is_empty() {
            return None;
        }
        let local = user.map(Charset::of_language).unwrap_or_default();
        let widespread = self.best_formed()?;
        // A directory's name comes once for each file in it, and is no better evidence for that.
        let (mut names, mut seen, mut len) = (Vec::new(), HashSet::new(), 0);
        for name in self.sample.split(|byte| *byte == b'\n') {
            if len < MAX_LETTER_SAMPLE_SIZE && seen.insert(name) {
                names.push(name);
                len += name.len();
            }
        }
        let rarer = RARER_CODE_PAGES.map(|number| Charset(Mapping::Dos(number)));
        let candidates = [widespread.clone()].into_iter().chain(local.clone()).chain(rarer);
        let costs = candidates.map(|charset| {
            let mut bits = cost(&charset, &names, charset != widespread);
            if !local.contains(&charset) {
                bits +=
                    FOREIGN_CODE_PAGE_COST + if charset == widespread { 0.0 } else { RARE_CODE_PAGE_COST };
            }
            (charset, bits)
        });
        costs.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(charset, _)| charset)
    }

    /// The widespread code page in which the names look least odd.
    fn best_formed(&self) -> Option<Charset> {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.sample, true);
        // chardetng is made for the web, where Western DOS code pages do not occur. So its guess
        // competes with them, and of equally likely ones the first wins.
        let candidates = [
            Charset(Mapping::Dos(437)),
            Charset::standard(detector.guess(None, Utf8Detection::Deny)),
            Charset(Mapping::Dos(850)),
            Charset(Mapping::Dos(866)),
            Charset::standard(encoding_rs::WINDOWS_1252),
            Charset(Mapping::Dos(852)),
            Charset::standard(encoding_rs::KOI8_R),
        ];
        candidates.into_iter().min_by_key(|charset| {
            let of_name =
                |name: &[u8]| charset.text(name).map_or(4 * name.len(), |text| mojibake_score(&text));
            self.sample.split(|byte| *byte == b'\n').map(of_name).sum::<usize>()
        })
    }
}

/// How unlikely `names` are in `charset`, in bits, in the language that suits them best.
///
/// With `is_native`, that has to be one for which Windows uses the code page.
fn cost(charset: &Charset, names: &[&[u8]], is_native: bool) -> f64 {
    let (mut bits, mut narrow) = (0.0, String::new());
    for name in names {
        let Some(text) = charset.text(name) else {
            bits += FOREIGN_LETTER_COST * (name.len() + 1) as f64;
            continue;
        };
        bits += MOJIBAKE_COST * mojibake_score(&text) as f64;
        for character in text.chars().chain([' ']) {
            match CharClass::of(character) {
                CharClass::Cjk if is_common_cjk(charset, character) => bits += COMMON_CJK_COST,
                CharClass::Cjk => bits += RARE_CJK_COST,
                _ => narrow.push(character),
            }
        }
    }
    bits += ASCII_COST * narrow.bytes().filter(u8::is_ascii).count() as f64;
    let languages =
        LANGUAGES.iter().filter(|language| !is_native || Charset::of_language(language).contains(charset));
    bits + languages.map(|language| language.cost(&narrow)).fold(f64::INFINITY, f64::min)
}

/// Whether `character` is in the first level of its code page, where the frequent ones are.
fn is_common_cjk(charset: &Charset, character: char) -> bool {
    let bytes = charset.encode(character.encode_utf8(&mut [0; 4]).as_bytes()).unwrap_or_default();
    matches!(
        (charset.name().as_str(), &bytes[..]),
        ("shift_jis", [0x81..=0x83 | 0x88..=0x98, _] | [0xa6..=0xdf])
            | ("euc-jp", [0xa1..=0xa5 | 0xb0..=0xcf, _])
            | ("gbk" | "gb18030", [0xa1..=0xa3 | 0xb0..=0xd7, 0xa1..=0xfe])
            | ("euc-kr", [0xa1..=0xa3 | 0xb0..=0xc8, 0xa1..=0xfe])
            | ("big5", [0xa1..=0xc6, _])
    )
}

/// The classes of character whose sequence tells real words from mojibake.
#[derive(Clone, Copy, PartialEq, Eq)]
enum CharClass {
    AsciiLetter,
    AccentedLetter,
    /// Greek, Cyrillic, Hebrew, Arabic, Thai.
    OtherLetter,
    /// Chinese, Japanese and Korean, with their punctuation.
    Cjk,
    /// ASCII that is no letter.
    Separator,
    Symbol,
    /// Controls, box drawing, private use: what nobody puts into a name.
    Junk,
}

impl CharClass {
    fn of(character: char) -> Self {
        match character {
            'a'..='z' | 'A'..='Z' => Self::AsciiLetter,
            '\0'..='\x7f' => Self::Separator,
            '\u{80}'..='\u{9f}' | '\u{2200}'..='\u{259f}' | '\u{e000}'..='\u{f8ff}' => Self::Junk,
            '\u{3000}'..='\u{d7af}' | '\u{ff00}'..='\u{ffef}' => Self::Cjk,
            'ª' | 'µ' | 'º' | 'ƒ' | 'ⁿ' | '\u{250}'..='\u{2ff}' => Self::Symbol,
            // Thai vowels and tones are marks, not letters.
            '\u{e00}'..='\u{e7f}' => Self::OtherLetter,
            _ if !character.is_alphabetic() => Self::Symbol,
            '\u{c0}'..='\u{24f}' | '\u{1e00}'..='\u{1eff}' => Self::AccentedLetter,
            _ => Self::OtherLetter,
        }
    }
}

/// Scores the signs that `text` was decoded with the wrong code page.
pub fn mojibake_score(text: &str) -> usize {
    use CharClass::{AccentedLetter, AsciiLetter, Cjk, Junk, OtherLetter, Separator, Symbol};
    let mut before = ' ';
    let odd = |character: char| {
        let previous = std::mem::replace(&mut before, character);
        let changes_case = previous.is_lowercase() && character.is_uppercase();
        match (CharClass::of(previous), CharClass::of(character)) {
            (_, Junk) => 4,
            // Five Hebrew letters take another form at the end of a word, and only there.
            (_, OtherLetter) if "ךםןףץ".contains(previous) => 2,
            (_, Separator) if "כמנפצ".contains(previous) => 1,
            (_, Symbol) => 2,
            (AsciiLetter | AccentedLetter, OtherLetter) | (OtherLetter, AsciiLetter | AccentedLetter) => 3,
            (AsciiLetter, AsciiLetter) => 0,
            _ if changes_case => 2,
            (AccentedLetter, AccentedLetter) | (AsciiLetter, Cjk) | (Cjk, AsciiLetter) => 1,
            _ => 0,
        }
    };
    text.chars().chain([' ']).map(odd).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn guesses_from_a_few_names() {
        for (name, names) in [
            ("cp437", "Müller.txt"),
            ("cp437", "Größe/Ölfässer.doc"),
            ("cp437", "café/niño"),
            ("cp850", "São Paulo/Ørsted"),
            ("cp852", "Zażółć gęślą/Łódź"),
            ("windows-1252", "café/Übergrößen"),
            ("cp866", "Дата/Текстовый документ.txt"),
            ("windows-1251", "Отчёт за год/Новая папка"),
            ("koi8-r", "привет/Новая папка"),
            ("koi8-r", "ОТЧЕТ"),
            ("koi8-r", "СМЕТА/БЮДЖЕТ.XLS"),
            ("windows-1255", "מסמכים חדשים/שלום עולם.txt"),
            ("cp857", "Yıllık rapor/Müşteri bilgileri.xls"),
            ("cp857", "Tatil fotoğrafları"),
            ("cp857", "ŞUBAT MAAŞLARI"),
            ("cp737", "Έγγραφα"),
            ("cp737", "ΤΙΜΟΚΑΤΑΛΟΓΟΣ ΠΡΟΪΟΝΤΩΝ/σημειώσεις.txt"),
            ("cp862", "מכתב לבנק.doc"),
            ("cp862", "תמונות/ירושלים"),
            ("cp720", "فاتورة الكهرباء.pdf"),
            ("cp720", "المستندات"),
            ("cp775", "Nuotraukos iš kelionės"),
            ("cp775", "Rēķins/Līguma pielikums/Pārskats"),
            ("cp866", "ОТЧЕТ/СМЕТА.XLS"),
            ("shift_jis", "新しいテキスト ドキュメント.txt"),
            ("gbk", "新建文件夹/中文文档.txt"),
            ("big5", "新增資料夾/中文說明.txt"),
            ("euc-kr", "새 폴더/한글 문서.txt"),
        ] {
            let stored = Charset::named(name).unwrap().encode(names.as_bytes()).unwrap();
            let mut detector = Detector::default();
            detector.feed(&stored);
            assert_eq!(
                String::from_utf8_lossy(&detector.guess_for(None).unwrap().decode(&stored)),
                names,
                "{name}"
            );
        }
        assert_eq!(Detector::default().guess(), None);
    }

    #[test]
    fn the_locale_breaks_a_tie_and_overrules_no_evidence() {
        let shown = |stored: &[u8], locale| {
            let mut detector = Detector::default();
            detector.feed(stored);
            String::from_utf8(detector.guess_for(Language::of_locale(locale)).unwrap().decode(stored))
                .unwrap()
        };
        assert_eq!(shown(b"Cos\x8d", "it_IT.UTF-8"), "Così");
        assert_eq!(shown(b"Kap\x8d", "tr_TR.UTF-8"), "Kapı");
        assert_eq!(shown(b"R\x8cga", "lv_LV"), "Rīga");
        assert_eq!(shown(b"\x8d\xae\xa2\xa0\xef \xaf\xa0\xaf\xaa\xa0", "el_GR.UTF-8"), "Новая папка");
    }
}
