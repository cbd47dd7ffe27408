//! pax extended headers, whose records are lines of `LENGTH KEYWORD=VALUE`.

use crate::base::error::{Error, Result};
use crate::base::text::parse_number;
use crate::base::time::Timestamp;

/// The keywords and values of an extended header, in stored order. Of several records with one keyword,
/// the last counts.
#[derive(Clone, Default)]
pub struct PaxRecords(pub Vec<(Vec<u8>, Vec<u8>)>);

impl PaxRecords {
    /// Parses the body of an extended header, and appends its records.
    pub fn extend_from(&mut self, mut bytes: &[u8]) -> Result<()> {
        while bytes.first().is_some_and(|byte| *byte != 0) {
            let mut record = || {
                let space = bytes.iter().position(|byte| *byte == b' ')?;
                let line = bytes.split_off(..usize::try_from(decimal(&bytes[..space])?).ok()?)?;
                let body = line.get(space + 1..)?.strip_suffix(b"\n")?;
                let equals = body.iter().position(|byte| *byte == b'=')?;
                Some((body[..equals].to_vec(), body[equals + 1..].to_vec()))
            };
            self.0.push(record().ok_or_else(|| Error::damaged("a pax header is damaged"))?);
        }
        Ok(())
    }

    /// The value for `keyword`. An empty value takes an earlier one back, and gives `None`.
    pub fn get(&self, keyword: &str) -> Option<&[u8]> {
        self.0
            .iter()
            .rfind(|record| record.0 == keyword.as_bytes())
            .map(|record| &record.1[..])
            .filter(|value| !value.is_empty())
    }

    pub fn number(&self, keyword: &str) -> Option<u64> {
        decimal(self.get(keyword)?)
    }

    /// The value for `keyword` as a time: decimal seconds, perhaps with a sign and a fraction.
    pub fn time(&self, keyword: &str) -> Option<Timestamp> {
        let text = str::from_utf8(self.get(keyword)?).ok()?;
        let (sign, text) = text.strip_prefix('-').map_or((1, text), |text| (-1, text));
        let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
        let nanos = parse_number(format!("{fraction:0<9}").get(..9)?)?;
        Some(Timestamp::from_total_nanos(
            sign * (i128::from(parse_number(seconds)?) * 1_000_000_000 + i128::from(nanos)),
        ))
    }

    /// Adds a record in place of any with this keyword.
    pub fn set(&mut self, keyword: &str, value: impl Into<Vec<u8>>) {
        self.remove(keyword);
        self.0.push((keyword.into(), value.into()));
    }

    pub fn set_time(&mut self, keyword: &str, time: Timestamp) {
        let (sign, nanos) = (if time.seconds() < 0 { "-" } else { "" }, time.total_nanos().unsigned_abs());
        let text = format!("{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000);
        self.set(keyword, text.trim_end_matches('0').trim_end_matches('.'));
    }

    pub fn remove(&mut self, keyword: &str) {
        self.remove_if(|other| other == keyword.as_bytes());
    }

    /// Removes the records whose keywords pass the test.
    pub fn remove_if(&mut self, test: impl Fn(&[u8]) -> bool) {
        self.0.retain(|record| !test(&record.0));
    }

    /// The body of the extended header, not padded.
    pub fn to_bytes(&self) -> Vec<u8> {
        let line = |(keyword, value): &(Vec<u8>, Vec<u8>)| {
            // The length counts its own digits.
            let rest = keyword.len() + value.len() + 3;
            let len = rest + (rest + rest.to_string().len()).to_string().len();
            [format!("{len} ").as_bytes(), keyword, b"=", value, b"\n"].concat()
        };
        self.0.iter().flat_map(line).collect()
    }
}

pub fn decimal(text: &[u8]) -> Option<u64> {
    parse_number(str::from_utf8(text).ok()?)
}
