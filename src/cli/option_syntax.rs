//! What all lists of options have in common: commas and quotes, `NAME=VALUE`, and the kinds of value.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::option_table::OptionRow;
use super::password::PasswordSource;
use crate::base::error::{About, Error, Result};
use crate::base::text::{Escaped, parse_human_size};
use crate::format::ArchiveType;
use crate::format::charset::Charset;

/// One option as it was typed: `NAME` or `NAME=VALUE`.
pub struct Typed<'a> {
    pub name: Cow<'a, str>,
    pub value: Option<&'a [u8]>,
    whole: &'a [u8],
}

/// Splits each `-o` list at its commas, except in double quotes or behind a backslash.
pub fn split(lists: &[OsString]) -> Vec<Vec<u8>> {
    let mut options = Vec::new();
    for list in lists {
        let mut bytes = list.as_bytes().iter().copied().peekable();
        let mut quoted = false;
        let mut option = Vec::new();
        while let Some(byte) = bytes.next() {
            match byte {
                b'\\' => option.push(bytes.next_if(|next| b",\"\\".contains(next)).unwrap_or(byte)),
                b'"' => quoted = !quoted,
                b',' if !quoted => options.push(std::mem::take(&mut option)),
                _ => option.push(byte),
            }
        }
        options.push(option);
    }
    options.retain(|option| !option.is_empty());
    options
}

/// The name of each option of `lists`.
pub fn names(lists: &[OsString]) -> Vec<String> {
    split(lists).iter().map(|option| Typed::new(option).name.into()).collect()
}

/// Calls `apply` for each option of `lists`, and names the option in its error.
///
/// One that looks like a password is refused, and its value is not repeated.
pub fn for_each(lists: &[OsString], mut apply: impl FnMut(&Typed<'_>) -> Result<()>) -> Result<()> {
    for option in split(lists) {
        let typed = Typed::new(&option);
        if matches!(&*typed.name, "password" | "passphrase" | "pass" | "passwd" | "p") {
            let error = Error::usage("a password on the command line would be public");
            return Err(error.advise("use passfile= or askpass=").about(typed.name));
        }
        apply(&typed).about(Escaped(&option))?;
    }
    Ok(())
}

impl<'a> Typed<'a> {
    /// Splits an option at its first `=`.
    fn new(whole: &'a [u8]) -> Self {
        let mut parts = whole.splitn(2, |byte| *byte == b'=');
        Self { name: String::from_utf8_lossy(parts.next().unwrap_or_default()), value: parts.next(), whole }
    }

    /// Fails unless it has a value exactly if `row` takes one.
    pub fn check_value(&self, row: &OptionRow) -> Result<()> {
        match (self.value, row.value_name) {
            (Some(_), "") => Err(self.takes("no value")),
            (None, "") | (Some([_, ..]), _) => Ok(()),
            (None, _) if row.is_value_optional => Ok(()),
            _ => Err(Error::usage(format!("it needs a value, as in {}={}", row.name, row.value_name))),
        }
    }

    /// All of it, as `method/` takes the `m...` options.
    pub fn to_method_option(&self) -> String {
        String::from_utf8_lossy(self.whole).into()
    }

    /// The error for a value that is not `what` the option takes.
    pub fn takes(&self, what: &str) -> Error {
        Error::usage(format!("{} takes {what}", self.name))
    }

    /// The value's bytes, of which an option without one has none.
    pub fn bytes(&self) -> &'a [u8] {
        self.value.unwrap_or_default()
    }

    pub fn text(&self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.bytes())
    }

    pub fn size(&self) -> Result<u64> {
        parse_human_size(&self.text()).ok_or_else(|| self.takes("a size, such as 512k, 64MiB or 1.5g"))
    }

    /// The value as an absolute path, since a daemon leaves its working directory.
    pub fn path(&self) -> Result<PathBuf> {
        std::path::absolute(OsStr::from_bytes(self.bytes())).map_err(|error| Error::usage(error.to_string()))
    }

    /// The value of `format=`.
    pub fn format(&self) -> Result<ArchiveType> {
        ArchiveType::named(self.bytes()).ok_or_else(|| self.takes(&ArchiveType::choices()))
    }

    /// The value of `charset=`, as the code page's usual name.
    pub fn charset(&self) -> Result<String> {
        Ok(Charset::named(&self.text())?.name())
    }

    /// Where `passfile=` or `askpass=` says that the password comes from.
    pub fn password_source(&self) -> Result<PasswordSource> {
        match &*self.name {
            "passfile" => PasswordSource::file(self.path()?),
            _ => Ok(PasswordSource::Program(OsStr::from_bytes(self.bytes()).into())),
        }
    }
}
