//! Makes an archive read-only for a reason that lies outside it, and that its format cannot know.

use std::sync::Arc;

use super::{Archive, Entry, Format, Job, Plan, Type};
use crate::base::error::Result;
use crate::method::{Options, Precedent};

impl Archive {
    /// The same archive, with `reason` as its [`Format::read_only_reason`].
    pub(super) fn read_only(self, reason: String) -> Self {
        Self { format: Arc::new(ReadOnly { format: self.format, reason }), ..self }
    }
}

/// A format that differs from `format` only in giving `reason`.
struct ReadOnly {
    format: Arc<dyn Format>,
    reason: String,
}

#[deny(clippy::missing_trait_methods)]
impl Format for ReadOnly {
    fn archive_type(&self) -> Type {
        self.format.archive_type()
    }

    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        self.format.entries(visit)
    }

    fn prevalent(&self) -> Option<Precedent> {
        self.format.prevalent()
    }

    fn is_encrypted(&self) -> bool {
        self.format.is_encrypted()
    }

    fn charset(&self) -> Option<String> {
        self.format.charset()
    }

    fn read_only_reason(&self) -> Option<String> {
        Some(self.reason.clone())
    }

    fn append_offset(&self) -> Option<u64> {
        self.format.append_offset()
    }

    fn can_store_name(&self, name: &[u8], options: &Options) -> bool {
        self.format.can_store_name(name, options)
    }

    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>> {
        self.format.plan(job)
    }
}
