//! What an archive may hold that its listing does not show.
//!
//! A format reports each [`Omission`] once, with the opened archive. The mount logs it, `--status` lists it,
//! and every export repeats it.

use std::fmt::{self, Display};

use crate::base::error::{Cause, Error};

/// A part of an archive that is not shown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Omission {
    /// Whether damage is the cause for certain. Otherwise the archive may well be sound.
    pub is_damage: bool,
    /// A clause for the user, in which "it" is the archive.
    text: String,
}

impl Omission {
    /// A part that damage has taken.
    pub fn damage(text: impl Into<String>) -> Self {
        Self { is_damage: true, text: text.into() }
    }

    /// The names that an inner archive may have lost, as its member has `error` in the archive around it.
    pub fn damaged_member(error: &Error) -> Self {
        Self::damage(format!(
            "it is damaged in the archive around it ({error}), so names in it may be wrong or missing"
        ))
    }

    /// A part that a sound archive can have too. If damage would look the same, `text` says so.
    pub fn hidden(text: impl Into<String>) -> Self {
        Self { is_damage: false, text: text.into() }
    }

    pub fn text(&self) -> &str {
        &self.text
    }
}

impl Display for Omission {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

/// Describes an archive of which `defect` has cost a part, in words that follow "read-only, as".
pub(super) fn describe_loss(defect: &Error) -> String {
    match defect.cause {
        Cause::Damaged => format!("it is damaged, and part of it cannot be read: {defect}"),
        _ => format!("part of it cannot be read: {defect}"),
    }
}
