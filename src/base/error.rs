//! The one error type. Its [`Cause`] picks the errno and the exit code; its text is for people.
//!
//! An [`Error`] survives a trip through [`io::Error`], so coders can stay `Read` and `Write`.

use std::fmt::Display;
use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The kind of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Cause {
    /// The command line or the mount options are wrong.
    Usage,
    /// Bytes break their format's rules or fail their checksum.
    Damaged,
    /// Bytes end before their format says they do.
    Truncated,
    /// The input is valid, but past what packfs implements or allows.
    Unsupported,
    /// A password is missing or wrong.
    Password,
    /// The archive or the mount is in use.
    Busy,
    /// A save failed and left the archive as it was.
    Unsaved,
    /// Another program changed the archive.
    Conflict,
    /// The operating system refused, or a POSIX rule does, with this errno.
    Os(i32),
}

/// A failure: its kind, and the message for the user.
#[derive(Clone, Debug, thiserror::Error, serde::Serialize, serde::Deserialize)]
#[error("{message}")]
pub struct Error {
    pub cause: Cause,
    message: String,
}

impl Error {
    pub fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self { cause, message: message.into() }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Cause::Usage, message)
    }

    pub fn damaged(message: impl Into<String>) -> Self {
        Self::new(Cause::Damaged, message)
    }

    pub fn truncated(message: impl Into<String>) -> Self {
        Self::new(Cause::Truncated, message)
    }

    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(Cause::Unsupported, message)
    }

    /// The error for an errno, with the system's text for it.
    pub fn os(errno: i32) -> Self {
        Self::new(Cause::Os(errno), nix::errno::Errno::from_raw(errno).desc())
    }

    /// What a filesystem call reports for this error.
    pub fn errno(&self) -> i32 {
        match self.cause {
            Cause::Os(errno) => errno,
            _ => libc::EIO,
        }
    }

    /// Whether the bytes themselves are at fault, so that trying again cannot help.
    pub fn is_damage(&self) -> bool {
        matches!(self.cause, Cause::Damaged | Cause::Truncated)
    }

    /// Whether it may say only that some data cannot be read, so that leaving that data out could help.
    pub fn is_unreadable_data(&self) -> bool {
        self.is_damage() || matches!(self.cause, Cause::Unsupported | Cause::Password | Cause::Os(libc::EIO))
    }

    /// Puts what the error is about in front of its text.
    pub fn about(self, subject: impl Display) -> Self {
        Self::new(self.cause, format!("{subject}: {}", self.message))
    }

    /// Puts what to do about it behind its text.
    pub fn advise(self, advice: impl Display) -> Self {
        Self::new(self.cause, format!("{}; {advice}", self.message))
    }

    pub fn with_cause(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if let Some(errno) = error.raw_os_error() {
            return Self::os(errno);
        }
        let error = match error.downcast::<Self>() {
            Ok(ours) => return ours,
            Err(foreign) => foreign,
        };
        let cause = match error.kind() {
            io::ErrorKind::UnexpectedEof => Cause::Truncated,
            io::ErrorKind::Unsupported => Cause::Unsupported,
            io::ErrorKind::OutOfMemory => Cause::Os(libc::ENOMEM),
            io::ErrorKind::NotFound => Cause::Os(libc::ENOENT),
            io::ErrorKind::PermissionDenied => Cause::Os(libc::EACCES),
            io::ErrorKind::StorageFull => Cause::Os(libc::ENOSPC),
            // With no errno, it comes from a decoder that did not like its input.
            _ => Cause::Damaged,
        };
        Self::new(cause, error.to_string())
    }
}

impl From<nix::errno::Errno> for Error {
    fn from(errno: nix::errno::Errno) -> Self {
        Self::os(errno as i32)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// [`Error::about`] for results.
pub trait About<T> {
    fn about(self, subject: impl Display) -> Result<T>;
}

impl<T, E: Into<Error>> About<T> for Result<T, E> {
    fn about(self, subject: impl Display) -> Result<T> {
        self.map_err(|error| error.into().about(subject))
    }
}

/// Runs `work`, and turns a panic into an error so that one bug cannot take a mount down.
pub fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("panic");
        Err(Error::new(Cause::Os(libc::EIO), format!("internal error: {text}")))
    })
}
