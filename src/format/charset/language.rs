//! Languages: the code pages that Windows uses for each, and how often it uses which letters.

/// A language, or several that share their code pages and most of their letters.
pub struct Language {
    /// Its codes as locales spell them, separated by spaces.
    codes: &'static str,
    /// The code page of DOS programs.
    pub oem: u16,
    /// The code page of Windows programs.
    pub ansi: u16,
    /// Its small letters outside ASCII: the most frequent, the common, the uncommon and the rare.
    letters: [&'static str; 4],
}

/// How often a letter of each of the four groups occurs, relative to the others.
const WEIGHTS: [f64; 4] = [27.0, 9.0, 3.0, 0.5];
/// The cost of a letter that the language lacks, and of anything else outside ASCII, in bits.
pub const FOREIGN_LETTER_COST: f64 = 14.0;
const SYMBOL_COST: f64 = 9.0;
/// The cost of a word's first capital, and of each further one.
const CAPITAL_COST: f64 = 2.0;
const FURTHER_CAPITAL_COST: f64 = 0.1;

const fn language(codes: &'static str, oem: u16, ansi: u16, letters: [&'static str; 4]) -> Language {
    Language { codes, oem, ansi, letters }
}

/// The known languages. A locale takes the first that matches, so `zh_TW` comes before `zh`.
#[rustfmt::skip]
pub const LANGUAGES: &[Language] = &[
    language("de", 850, 1252, ["üä", "öß", "", "é"]),
    language("fr", 850, 1252, ["é", "èà", "êçô", "îâûùëïœ"]),
    language("es gl eu", 850, 1252, ["óáí", "éñú", "", "ü"]),
    language("pt", 850, 1252, ["ãçáí", "éóõêú", "âô", "à"]),
    language("it", 850, 1252, ["àè", "òù", "ìé", ""]),
    language("ca", 850, 1252, ["óàé", "èíò", "úçï", "ü"]),
    language("nl af", 850, 1252, ["ëé", "ï", "èêö", "üáó"]),
    language("sv fi", 850, 1252, ["äö", "å", "", "é"]),
    language("da nb nn no", 850, 1252, ["øåæ", "", "", "é"]),
    language("is fo", 850, 1252, ["ðáí", "óþæúö", "ýéø", ""]),
    language("pl", 852, 1250, ["łęąóż", "śćń", "ź", ""]),
    language("cs", 852, 1250, ["íá", "éěřýčžš", "ůú", "ňťďó"]),
    language("sk", 852, 1250, ["áí", "éýčžšúť", "ľóôňä", "ďĺŕ"]),
    language("hu", 852, 1250, ["áé", "íóöő", "üúű", ""]),
    language("hr bs sl", 852, 1250, ["čšž", "ć", "đ", ""]),
    language("ro", 852, 1250, ["ă", "şţîșț", "â", ""]),
    language("sq", 852, 1250, ["ë", "", "ç", ""]),
    language("tr az", 857, 1254, ["ı", "üşçğö", "", "âîû"]),
    language("lt", 775, 1257, ["šė", "ųžąįūč", "ę", ""]),
    language("lv", 775, 1257, ["ā", "ēīš", "ūņļž", "ķģč"]),
    language("et", 775, 1257, ["äõü", "ö", "", "šž"]),
    language("ru be kk", 866, 1251, ["оеаинтср", "влкмдпуяы", "ьгзбчйхжшюцф", "щэъёіў"]),
    language("uk", 866, 1251, ["оаниівтер", "склудмпяз", "ьбгчхцйюжїш", "єфщґ"]),
    language("bg mk sr", 866, 1251, ["аеоинтрс", "влкдпмзу", "яъгбчцжјйшфх", "щюьњљћђџќѓѕ"]),
    language("el", 737, 1253, ["αοετινσρη", "κπμυλςίάόέγ", "δωήύχθφώβ", "ξζψϊϋΐΰ"]),
    language("he yi", 862, 1255, ["יוהלרתמאב", "שנדםעקחפס", "כטגצןז", "ךףץ"]),
    language("ar fa ur", 720, 1256, ["اليمورتن", "ةبدعسفكقح", "هجصطشخأإز", "ضغذثىئءظؤآپچژگکی"]),
    language("th", 874, 874, ["านรอกเงม่", "ยลวัดที้สตะ", "ปบคหแพขจไชใีืุู็์ำโ", "ถผศซธญษภณฟึฉฐฝฮฤๆฏฎฒฑฆฬ๊๋"]),
    language("vi", 1258, 1258, ["đưôàá", "êơâăó", "ùúéí", ""]),
    language("ja", 932, 932, [""; 4]),
    language("zh_TW zh_HK", 950, 950, [""; 4]),
    language("zh", 936, 936, [""; 4]),
    language("ko", 949, 949, [""; 4]),
];

impl Language {
    /// The language of the user's locale.
    pub fn of_user() -> Option<&'static Self> {
        let variables = ["LC_ALL", "LC_CTYPE", "LANG"].into_iter();
        Self::of_locale(
            &variables.filter_map(|name| std::env::var(name).ok()).find(|value| !value.is_empty())?,
        )
    }

    /// The language of `locale`, which has the form `language[_TERRITORY][.codeset][@modifier]`.
    pub fn of_locale(locale: &str) -> Option<&'static Self> {
        let names =
            |code: &str| locale.strip_prefix(code).is_some_and(|rest| !rest.starts_with(char::is_alphabetic));
        LANGUAGES.iter().find(|language| language.codes.split(' ').any(names))
    }

    /// How many bits it takes to spell what is not ASCII in `text`, if that is in this language.
    pub fn cost(&self, text: &str) -> f64 {
        let groups = || self.letters.iter().zip(WEIGHTS);
        let total: f64 = groups().map(|(letters, weight)| letters.chars().count() as f64 * weight).sum();
        let (mut bits, mut previous) = (0.0, ' ');
        for character in text.chars() {
            if !character.is_ascii() {
                // The capital of a Turkish i is as common as its other marked letters.
                let small = if character == 'İ' {
                    'ı'
                } else {
                    character.to_lowercase().next().unwrap_or(character)
                };
                bits += match groups().find(|(letters, _)| letters.contains(small)) {
                    Some((_, weight)) => (total / weight).log2(),
                    None if character.is_alphabetic() => FOREIGN_LETTER_COST,
                    None => SYMBOL_COST,
                };
                if character.is_uppercase() {
                    bits += if previous.is_uppercase() { FURTHER_CAPITAL_COST } else { CAPITAL_COST };
                }
            }
            previous = character;
        }
        bits
    }
}
