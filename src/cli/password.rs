//! Where a password comes from. It is asked for only if the archive or the options need one.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use zeroize::Zeroizing;

use crate::base::bytes::fill;
use crate::base::error::{About, Cause, Error, Result};
use crate::base::secret::Password;
use crate::base::text::{Escaped, shown};
use crate::codec::cipher::Keyring;

/// The longest line that is taken as a password, in bytes.
const MAX_PASSWORD_LEN: usize = 4096;

/// Where to get the password when one is needed.
pub enum PasswordSource {
    /// A prompt, or the first line of standard input if that is no terminal.
    Input,
    /// The first line of the file of `passfile=`.
    File(PathBuf),
    /// The first line that the program of `askpass=` prints.
    Program(OsString),
    /// The first dialog program that is there.
    Desktop,
}

fn no_password(reason: &str) -> Error {
    Error::new(Cause::Password, reason)
}

impl PasswordSource {
    /// The source for `passfile=`. A missing file fails now, even if no password is ever needed.
    pub fn file(path: PathBuf) -> Result<Self> {
        path.metadata().map_err(|error| Error::from(error).with_cause(Cause::Password))?;
        Ok(Self::File(path))
    }

    /// Gets the password for `archive`. With `is_new` it is for encrypting, so it must be UTF-8 and a
    /// terminal asks twice.
    pub fn ask(self, archive: &Path, is_new: bool) -> Result<Password> {
        let prompt = format!("{} for {}: ", if is_new { "New password" } else { "Password" }, shown(archive));
        let password = match self {
            Self::File(path) => {
                File::open(&path).map_err(Error::from).and_then(first_line).about(shown(&path))
            }
            Self::Program(program) => {
                from_program(Command::new(&program).arg(prompt)).about(Escaped(program.as_bytes()))
            }
            Self::Desktop => from_dialog(&prompt),
            Self::Input if io::stdin().is_terminal() => from_terminal(&prompt, is_new),
            // Without a buffer, so that the rest of the input is left for whatever reads next.
            Self::Input => io::stdin()
                .as_fd()
                .try_clone_to_owned()
                .map_err(Error::from)
                .and_then(|input| first_line(File::from(input))),
        };
        let password = password.map_err(|error| error.with_cause(Cause::Password))?;
        if password.bytes().is_empty() {
            return Err(no_password("a password is needed")
                .advise("give it with passfile= or askpass=, or on standard input"));
        }
        if is_new && str::from_utf8(password.bytes()).is_err() {
            return Err(no_password("the password is not UTF-8, so other programs could not be given it"));
        }
        Ok(password)
    }
}

/// Prompts with no echo, and once more for a new password.
fn from_terminal(prompt: &str, is_new: bool) -> Result<Password> {
    let ask = |prompt: &str| {
        super::progress::without_bar(|| rpassword::prompt_password(prompt))
            .map(|text| Password::new(text.into_bytes()))
    };
    let password = ask(prompt)?;
    if is_new && ask("Once more: ")? != password {
        return Err(no_password("the two passwords differ"));
    }
    Ok(password)
}

/// Runs `command`, and takes the first line that it prints.
fn from_program(command: &mut Command) -> Result<Password> {
    let output = command.stdin(Stdio::null()).stderr(Stdio::inherit()).output()?;
    let printed = Zeroizing::new(output.stdout);
    if output.status.success() { first_line(&printed[..]) } else { Err(no_password("it gave no password")) }
}

/// Asks with the first dialog program that is installed.
fn from_dialog(prompt: &str) -> Result<Password> {
    let chosen = ["SSH_ASKPASS", "SUDO_ASKPASS"]
        .into_iter()
        .filter_map(std::env::var_os)
        .map(|program| (program, &[][..]));
    let usual =
        [("zenity", &["--password", "--title"][..]), ("kdialog", &["--password"]), ("ssh-askpass", &[])];
    for (program, arguments) in chosen.chain(usual.map(|(program, arguments)| (program.into(), arguments))) {
        match from_program(Command::new(program).args(arguments).arg(prompt)) {
            Err(error) if error.errno() == libc::ENOENT => {}
            result => return result,
        }
    }
    Err(no_password(
        "a password is needed, and there is no dialog to ask with; install zenity, kdialog or ssh-askpass",
    ))
}

/// Reads one line as a password, without its line end or byte-order mark. The mark may say that the text is
/// UTF-16, which is then turned into UTF-8.
fn first_line(mut input: impl Read) -> Result<Password> {
    // Room for everything from the start, as growing would leave a copy behind.
    let mut line = Zeroizing::new(Vec::with_capacity(MAX_PASSWORD_LEN + 2));
    let mut byte = Zeroizing::new([0]);
    let decode_unit = |line: &[u8]| match line {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes as fn([u8; 2]) -> u16),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes as fn([u8; 2]) -> u16),
        _ => None,
    };
    while fill(&mut input, &mut *byte)? == 1 {
        line.push(byte[0]);
        let (width, last) = match (decode_unit(&line), line.last_chunk()) {
            (Some(decode), Some(unit)) => (2, if line.len() % 2 == 0 { decode(*unit) } else { 0 }),
            _ => (1, byte[0].into()),
        };
        if last == u16::from(b'\n') {
            let len = line.len() - width;
            line.truncate(len);
            break;
        } else if line.len() > MAX_PASSWORD_LEN {
            return Err(no_password("its first line is too long for a password"));
        }
    }
    if let Some(decode) = decode_unit(&line) {
        let units = Zeroizing::new(
            line[2..].chunks_exact(2).map(|unit| decode([unit[0], unit[1]])).collect::<Vec<_>>(),
        );
        line = Zeroizing::new(String::from_utf16_lossy(&units).into_bytes());
    } else if line.contains(&0) {
        return Err(no_password(
            "it has a zero byte, so it may be UTF-16 with no byte-order mark; save it as UTF-8",
        ));
    }
    let text = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line);
    Ok(Password::new(text.strip_suffix(b"\r").unwrap_or(text).to_vec()))
}

/// Adds a hint to a wrong-password error, if an editor may have changed the password unseen.
pub fn add_hint(error: Error, keys: &Keyring) -> Error {
    if error.cause != Cause::Password {
        return error;
    }
    match keys.known_password().as_ref().map(Password::bytes) {
        Some(bytes) if bytes.trim_ascii() != bytes => {
            error.advise("the spaces around it count as part of it")
        }
        Some(bytes) if str::from_utf8(bytes).is_err() => error.advise("it is not in UTF-8"),
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_the_first_line_as_any_editor_saves_it() {
        let utf16 = |encode: fn(u16) -> [u8; 2]| {
            "\u{feff}pä ss\u{10a} \r\nnext".encode_utf16().flat_map(encode).collect::<Vec<_>>()
        };
        let files = ["pä ss\u{10a} ", "pä ss\u{10a} \nnext", "\u{feff}pä ss\u{10a} \r\n"]
            .map(|text| text.as_bytes().to_vec());
        for file in files.into_iter().chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]) {
            assert_eq!(first_line(&file[..]).unwrap().bytes(), "pä ss\u{10a} ".as_bytes(), "{file:?}");
        }
        assert!(first_line(&b"p\0w\0\n\0"[..]).unwrap_err().to_string().contains("UTF-16"));
        assert!(first_line(io::repeat(b'x')).unwrap_err().to_string().contains("too long"));
    }
}
